// The operator's desk: it turns clicks and keys into commands.

const DRAG_PX = 5;
let desk = null; // the tables of the opening frame, while there is an operator
let switchNotes = new Map();
let switchElements = [];
let lastChosen = null;
let awaited = new Map(); // the commands that are not confirmed yet, by switch

const tableRow = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, ...[cell].flat())));
const isWorkable = (item) => desk && item?.kind === "switch" && desk.switches[item.name] !== "fuse";
const notesOn = (item) => (item.kind === "switch" && switchNotes.get(item.name)?.split("\n").filter(Boolean)) || [];

/** For the element of each mark, which the diagram makes when it first comes into view. */
function equipMark(use) {
  if (!isWorkable(use.gridItem)) return;
  // No tab stop, or hundreds would lie before the desk: the diagram's own keys choose a switch.
  setAttributes(use, { role: "button", tabindex: -1, "aria-label": `Switch ${use.gridItem.name}` });
  use.classList.toggle("unconfirmed", awaited.has(use.gridItem.name));
  switchElements.push(use);
}

function command(op, name, more = {}) {
  if (op === "close") {
    // They hold for one close, so that a box left ticked cannot excuse a later loop.
    for (const flag of ["parallel", "synchronise"]) {
      more[flag] ||= byId(flag).checked;
      byId(flag).checked = false;
    }
  }
  ask({ do: "command", command: { op, switch: name, ...more } });
}

function work(mark, event) {
  if (!isWorkable(mark)) return;
  const { name } = mark, isOpen = diagram.symbolOf(mark).state.startsWith("open");
  byId("target").value = name;
  command(isOpen ? "close" : "open", name, isOpen ? { parallel: event.shiftKey } : {});
}

/** The desk's buttons then apply to the switch that is chosen on the diagram. */
function nameChosen() {
  const { item } = diagram.selection;
  if (item !== lastChosen && isWorkable(item)) byId("target").value = item.name;
  lastChosen = item;
}

function commandButton(text, name, onclick) {
  return element("button", { onclick, ariaLabel: `${text} ${name}` }, text);
}

function unitRow([name, formsGrid]) {
  const power = element("input", { type: "number", step: "any", placeholder: "kW", ariaLabel: `Power of ${name}` });
  const setPower = () => {
    if (power.reportValidity()) command("set_power", name, power.value ? { p_kw: power.valueAsNumber } : {});
  };
  return tableRow(`${name}${formsGrid ? " (grid-forming)" : ""}`, "", [
    commandButton("Start", name, () => command("start", name)),
    commandButton("Stop", name, () => command("stop", name)),
    power,
    commandButton("Set", name, setPower),
  ]);
}

function withTarget(action) {
  const name = byId("target").value;
  if (name) action(name);
  else byId("target").focus();
}

function openDesk(tables) {
  desk = tables ?? null;
  [switchNotes, awaited, switchElements] = [new Map(), new Map(), []];
  byId("desk").hidden = !desk;
  if (!desk) return;
  const names = Object.keys(desk.switches).filter((name) => desk.switches[name] !== "fuse");
  byId("switches").replaceChildren(...names.map((value) => element("option", { value })));
  byId("units").tBodies[0].replaceChildren(...desk.units.map(unitRow));
  byId("crews").tBodies[0].replaceChildren();
}

function showDesk({ notes, unconfirmed, crews }) {
  for (const [name, note] of notes) switchNotes.set(name, note);
  awaited = new Map(unconfirmed);
  for (const use of switchElements) use.classList.toggle("unconfirmed", awaited.has(use.gridItem.name));
  const orders = unconfirmed.map(([name, op]) => `${op} ${name}`).join(", ");
  setText(byId("unconfirmed"), orders && `Not confirmed yet: ${orders}`);
  const table = byId("crews").tBodies[0];
  crews.forEach(([crew, kind, task], i) => {
    const send = () => withTarget((name) => command("dispatch", name, { crew }));
    const buttons = () => (kind === "repair" ? [commandButton("Send to the place named above", crew, send)] : []);
    setText((table.rows[i] ?? table.appendChild(tableRow(crew, "", buttons()))).cells[1], task);
  });
}

function showUnits(texts) {
  texts.forEach((text, i) => setText(byId("units").tBodies[0].rows[i].cells[1], text));
}

function listenToDesk() {
  const drawing = byId("drawing");
  let pressed = null, chosen = null;
  drawing.onpointerdown = (event) => { [pressed, chosen] = [event, diagram.selection.item]; };
  drawing.onclick = (event) => {
    // A switch stays under the pointer while the diagram is dragged by it.
    const movedPx = pressed ? Math.hypot(event.x - pressed.x, event.y - pressed.y) : 0;
    if (pressed?.pointerType === "touch") {
      // A finger may miss, so the first tap only chooses.
      if (event.target.closest("#diagram") && diagram.selection.item === chosen) work(chosen, event);
    } else if (event.detail < 2 && movedPx < DRAG_PX) work(event.target.gridItem, event);
    pressed = null;
    nameChosen();
  };
  drawing.onkeyup = nameChosen;
  // Ahead of the diagram, to which Enter means "choose".
  drawing.addEventListener("keydown", (event) => {
    const mark = event.target === diagram.svg || event.target.gridItem ? diagram.selection.item : null;
    if (event.repeat || !isWorkable(mark) || (event.key !== "Enter" && event.key !== " ")) return;
    event.preventDefault();
    event.stopPropagation();
    work(mark, event);
  }, { capture: true });
  for (const button of document.querySelectorAll("[data-op]")) {
    button.onclick = () => withTarget((name) => command(button.dataset.op, name));
  }
}
