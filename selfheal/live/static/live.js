// Draws the frames of page.py as they come, and passes the user's wishes on. The server's
// templates have escaped each name in a frame's markup; all else goes in as text.

const LOG_FROM_S = 0.05; // the load chart gives a stretch the logarithm of its duration in these
const JUST_MOVED_S = 30; // for so long a switch stays marked, unless another moves
const LATEST = 5; // messages above the diagram, on a narrow screen
const socket = new WebSocket(`ws://${location.host}${location.pathname}frames`);
let data = null; // the opening frame's tables
let diagram = null;
let state = null;
let moves = { marks: [], atS: 0 }; // the latest switching
let levels = [];
let firstMessage = 0; // the number of the first that is listed
let controls = null;
let hasEnded = false;

/** Only if it differs, so that a screen reader does not say it again with each frame. */
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function ask(request) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(request));
}

function openRun(opening) {
  [data, moves, hasEnded] = [opening, { marks: [], atS: 0 }, false];
  document.title = `${opening.name} · selfheal`;
  byId("name").textContent = opening.name;
  byId("about").textContent = opening.about;
  byId("mode").textContent = opening.desk ? "Control centre: only what SCADA has reported" : "Live: the grid as it is";
  byId("drawing").innerHTML = opening.diagram;
  byId("outcome").replaceChildren();
  byId("messages").replaceChildren();
  byId("run").hidden = false;
  openDesk(opening.desk);
  diagram = new Diagram({ figures: figuresOf, decorate: equipMark });
  state = new FrameState(diagram.description);
  byId("follow").checked = !desk; // a switch must not slip from under an operator's pointer
}

const figuresOf = (item) => [...state.figuresOf(item, diagram, data.unitBuses), ...notesOn(item)];

function showRun(frame) {
  if (frame.marks) diagram.addMarks(frame.marks);
  if (frame.legend) document.querySelector(".legend").innerHTML = frame.legend;
  state.apply(frame.messages ? frame : { ...state.frame, units: frame.units });
  if (frame.moved || frame.nowS > moves.atS + JUST_MOVED_S) moves = { marks: frame.moved ?? [], atS: frame.nowS };
  if (frame.messages) {
    levels = frame.levels;
    for (const id of ["status", "served", "since"]) setText(byId(id), frame[id]);
    showLevels();
    showMessages(frame.messages);
  }
  setText(byId("title"), frame.title);
  drawLoad(frame.nowS);
  if (frame.desk) showDesk(frame.desk);
  if (desk) showUnits(state.lists.units);
  diagram.show(state.lists, moves.marks, true);
  if (frame.outcome) {
    hasEnded = true;
    byId("outcome").innerHTML = frame.outcome;
    byId("mode").textContent = "Ended: the grid as it was left";
  }
}

/** The rows replace those from the number `first` on. */
function showMessages({ first, rows }) {
  const log = byId("log"), list = byId("messages");
  const follows = log.scrollHeight - log.scrollTop - log.clientHeight < 30;
  if (first > firstMessage + list.children.length) list.replaceChildren();
  if (!list.children.length) firstMessage = first;
  while (list.children.length > first - firstMessage) list.lastChild.remove();
  list.append(...rows.map(([time, lane, text]) => (
    element("li", { className: lane === "you" ? "you" : "" }, element("span", {}, time), element("span", {}, lane), text)
  )));
  for (let over = list.children.length - log.dataset.most; over > 0; over--, firstMessage++) list.firstChild.remove();
  byId("left-out").textContent = firstMessage ? `without the first ${firstMessage.toLocaleString("en")}` : "";
  const latest = Array.from({ length: LATEST }, (_, i) => list.children[list.children.length - LATEST + i]);
  byId("latest").replaceChildren(...latest.filter(Boolean).map((row) => row.cloneNode(true)));
  if (follows) queueMicrotask(() => { log.scrollTop = log.scrollHeight; }); // page.js may yet break a line anew
}

/** The chart's figures as text, the latest first. */
function showLevels() {
  const list = byId("levels").querySelector("ol");
  if (byId("levels").open) list.replaceChildren(...levels.map(([, , text]) => element("li", {}, text)).reverse());
}

function drawLoad(nowS) {
  const chart = byId("load");
  const lengths = levels.map(([fromS], i) => 1 + Math.log1p(((levels[i + 1]?.[0] ?? nowS) - fromS) / LOG_FROM_S));
  const whole = lengths.reduce((sum, length) => sum + length);
  while (chart.children.length > levels.length) chart.lastChild.remove();
  let x = 0;
  levels.forEach(([, kw, tip], i) => {
    const bar = chart.children[i] ?? chart.appendChild(svgElement("rect"));
    const width = (100 * lengths[i]) / whole, height = data.totalKw > 0 ? clamp((100 * kw) / data.totalKw, 0, 100) : 100;
    setAttributes(bar, { x, width, height, y: 100 - height, "data-tip": tip });
    x += width;
  });
}

/** Only when they change, so that a frame does not undo a choice that is on its way. */
function showControls(now) {
  const before = controls;
  controls = now;
  byId("controls").hidden = !now;
  if (!now) return;
  setText(byId("pause"), now.paused ? "Play" : "Pause");
  setText(byId("step"), now.forOperator ? "Next report" : "Step");
  if (now.skips !== before?.skips) byId("skip").checked = now.skips;
  if (now.speed !== before?.speed) {
    const select = byId("speed"), value = `${now.speed ?? ""}`;
    if (![...select.options].some((option) => option.value === value)) select.add(new Option(`${value}×`, value), 0);
    select.querySelector('[value=""]').disabled = now.forOperator;
    select.value = value;
  }
}

function showNotice(text) {
  setText(byId("notice"), text);
  byId("notice").hidden = !text;
}

socket.onmessage = (message) => {
  const frame = JSON.parse(message.data);
  if (frame.opening) openRun(frame.opening);
  if (frame.title) showRun(frame);
  showControls(frame.controls);
  if (data || frame.notice) showNotice(frame.notice);
  ask({ do: "drawn" });
};
socket.onclose = () => {
  showControls(null);
  openDesk(null);
  if (!hasEnded) showNotice("selfheal has stopped, or cannot be reached. This is the last that it sent.");
  document.body.dataset.closed = "";
};
byId("pause").onclick = () => ask({ do: controls.paused ? "play" : "pause" });
byId("step").onclick = () => ask({ do: "step" });
byId("end").onclick = () => {
  ask({ do: "end" });
  byId("outcome").focus(); // the desk is about to go, and the result comes at the top
};
byId("skip").onchange = ({ target }) => ask({ do: "skip", skips: target.checked });
byId("speed").onchange = ({ target }) => ask({ do: "speed", speed: Number(target.value) || null });
byId("levels").ontoggle = showLevels;
listenToDesk();
showTooltips(({ gridItem }) => (gridItem ? diagram.figuresOf(gridItem) : []));
