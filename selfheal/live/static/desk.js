// The operator's desk: it turns clicks and keys into commands.

const DRAG_PX = 5;
let desk = null; // the tables of the opening frame, while there is an operator
let switchNotes = new Map();

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const tableRow = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, ...[cell].flat())));
const switchOf = (mark) => desk?.marks[marks.indexOf(mark)];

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
  const name = switchOf(mark);
  if (!name || desk.switches[name] === "fuse") return;
  const isOpen = data.symbols[shown.symbols[marks.indexOf(mark)]].state.startsWith("open");
  byId("target").value = name;
  command(isOpen ? "close" : "open", name, isOpen ? { parallel: event.shiftKey } : {});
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
  switchNotes = new Map();
  byId("desk").hidden = !desk;
  if (!desk) return;
  marks.forEach((mark, i) => {
    if (!desk.marks[i] || desk.switches[desk.marks[i]] === "fuse") return;
    mark.setAttribute("role", "button");
    mark.setAttribute("tabindex", 0);
    mark.setAttribute("aria-label", `Switch ${desk.marks[i]}`);
  });
  const names = Object.keys(desk.switches).filter((name) => desk.switches[name] !== "fuse");
  byId("switches").replaceChildren(...names.map((value) => element("option", { value })));
  byId("units").tBodies[0].replaceChildren(...desk.units.map(unitRow));
  byId("crews").tBodies[0].replaceChildren();
}

function showDesk({ notes, unconfirmed, crews }) {
  for (const [name, note] of notes) switchNotes.set(name, note);
  const awaited = new Map(unconfirmed);
  marks.forEach((mark, i) => mark.classList.toggle("unconfirmed", awaited.has(desk.marks[i])));
  const orders = unconfirmed.map(([name, op]) => `${op} ${name}`).join(", ");
  byId("unconfirmed").textContent = orders && `Not confirmed yet: ${orders}`;
  const table = byId("crews").tBodies[0];
  crews.forEach(([crew, kind, task], i) => {
    const send = () => withTarget((name) => command("dispatch", name, { crew }));
    const buttons = () => (kind === "repair" ? [commandButton("Send to the place named above", crew, send)] : []);
    (table.rows[i] ?? table.appendChild(tableRow(crew, "", buttons()))).cells[1].textContent = task;
  });
}

function showUnits(texts) {
  texts.forEach((text, i) => { byId("units").tBodies[0].rows[i].cells[1].textContent = text; });
}

function listenToDesk() {
  const drawing = byId("drawing");
  let pressed = null;
  drawing.onpointerdown = (event) => { pressed = event; };
  drawing.onclick = (event) => {
    // A switch stays under the pointer while the diagram is dragged by it.
    const movedPx = pressed ? Math.hypot(event.x - pressed.x, event.y - pressed.y) : 0;
    if (event.detail < 2 && movedPx < DRAG_PX) work(event.target, event);
    pressed = null;
  };
  drawing.onkeydown = (event) => {
    if (event.repeat || !switchOf(event.target) || (event.key !== "Enter" && event.key !== " ")) return;
    event.preventDefault();
    work(event.target, event);
  };
  for (const button of document.querySelectorAll("[data-op]")) {
    button.onclick = () => withTarget((name) => command(button.dataset.op, name));
  }
}
