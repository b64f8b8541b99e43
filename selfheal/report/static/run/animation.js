// Steps through a run, and shows a picked plan. run_frames.py makes the frames.

const STEP_MS = 800;
const data = JSON.parse(byId("data").textContent);
const allFrames = [...data.steps, ...data.rounds.flatMap((round) => round.plans)];
const slider = byId("slider");
const diagram = new Diagram({ figures: (item) => state.figuresOf(item, diagram, data.unitBuses) });
const dock = new Dock(byId("stage"));
const profiles = [...document.querySelectorAll(".dots")].map((group, i) => (
  new VoltageDots(lifted(group), data.profile.scales[i], data.profile, diagram.items.busMarks)
));
let state = new FrameState(diagram.description);
let applied = 0; // so many of the frames
let timer = null;
let untouched = true;

/** Moves a chart's element to an SVG of its own, as each change would lay out the chart's texts anew. */
function lifted(node) {
  const chart = node.ownerSVGElement;
  chart.after(svgElement("svg", { class: "chart overlay", viewBox: chart.getAttribute("viewBox") }, node));
  return node;
}

/** Patches go only forwards, and to apply them all again takes a few milliseconds. */
function seek(frame) {
  const wanted = allFrames.indexOf(frame) + 1;
  if (wanted < applied) [state, applied] = [new FrameState(diagram.description), 0];
  while (applied < wanted) state.apply(allFrames[applied++]);
}

function showFrame(frame, count, follow = true) {
  seek(frame);
  byId("title").textContent = frame.title;
  byId("status").textContent = frame.status;
  byId("count").textContent = count;
  byId("lines").replaceChildren(...frame.lines.map(([lane, text]) => element("li", {}, element("span", {}, lane), text)));
  byId("profile-title").textContent = frame.voltages ? `at ${frame.title}` : "no voltages are recorded for this state";
  for (const profile of profiles) profile.draw(state.valuesOf("voltages"));
  for (const picked of document.querySelectorAll("[data-front] .picked")) setPicked(picked, false);
  diagram.show(state.lists, frame.moved, follow);
}

function setPicked(item, isPicked) {
  item.classList.toggle("picked", isPicked);
  item.ariaCurrent = isPicked || null;
}

function showStep(wanted, follow) {
  const step = clamp(wanted, 0, data.steps.length - 1);
  slider.value = step;
  slider.ariaValueText = data.steps[step].title;
  moveCursor(data.cursorX[step]);
  showFrame(data.steps[step], `step ${step} of ${slider.max}`, follow);
}

/** A step beyond the timeline has no `x`. */
function moveCursor(x) {
  const scroller = byId("timeline-scroller"), timeline = byId("timeline");
  if (x !== undefined) {
    const perPoint = timeline.clientWidth / timeline.viewBox.baseVal.width, margin = Number(byId("cursor").dataset.margin);
    const fromEdge = x * perPoint - scroller.scrollLeft, middle = (margin * perPoint + scroller.clientWidth) / 2;
    if (fromEdge < margin * perPoint || fromEdge > scroller.clientWidth - 20) scroller.scrollLeft += fromEdge - middle;
  }
  setAttributes(byId("cursor"), x === undefined ? { display: "none" } : { display: null, transform: `translate(${x})` });
}

/** What every pick begins with. */
function takeOver(pickedY) {
  untouched = false;
  pause();
  if (byId("incident")) byId("incident").value = "";
  if (!diagram.isPointedAt) dock.show(pickedY); // which would pull it from under the pointer
  diagram.view.measure();
}

function goTo(step, pickedY) {
  takeOver(pickedY);
  showStep(step);
}

function showPlan(round, plan, pickedY) {
  takeOver(pickedY);
  showFrame(data.rounds[round].plans[plan], "a plan", false);
  diagram.reveal(diagram.moved);
  for (const item of document.querySelectorAll(`[data-front="${round}"] [data-plan="${plan}"]`)) setPicked(item, true);
}

function showRound(round) {
  for (const group of document.querySelectorAll("[data-front]")) group.hidden = Number(group.dataset.front) !== round;
  byId("front").selectedIndex = round;
}

/** At its start, and with the first planning round from then on. */
function goToIncident(number) {
  const { step, box } = data.incidents.find((incident) => incident.number === number);
  const round = data.rounds.findIndex((each) => each.step >= step);
  dock.scrollTo();
  takeOver();
  showStep(step, false);
  if (box) diagram.goToBox(box);
  if (round >= 0 && byId("front")) showRound(round);
  byId("incident").value = number;
}

function animate() {
  // The page opens on the restored grid, so the first animation starts from the normal state.
  goTo(untouched || slider.value === slider.max ? 0 : slider.valueAsNumber + 1);
  byId("animate").textContent = "Pause";
  timer = setInterval(() => {
    showStep(slider.valueAsNumber + 1);
    if (slider.value === slider.max) pause();
  }, STEP_MS);
}

function pause() {
  clearInterval(timer);
  timer = null;
  byId("animate").textContent = "Animate";
}

function listenToPlans(group) {
  const pick = (event) => {
    const item = event.target.closest("[data-plan]");
    if (!item) return;
    event.preventDefault();
    showPlan(group.dataset.front, item.dataset.plan, item.getBoundingClientRect().top);
  };
  group.onclick = pick;
  group.onkeydown = (event) => { if (event.key === "Enter" || event.key === " ") pick(event); };
  for (const row of group.querySelectorAll("tr[data-plan]")) row.tabIndex = 0;
}

lifted(byId("cursor"));
slider.oninput = () => goTo(slider.valueAsNumber);
byId("back").onclick = () => goTo(slider.valueAsNumber - 1);
byId("forward").onclick = () => goTo(slider.valueAsNumber + 1);
byId("animate").onclick = () => (timer === null ? animate() : pause());
byId("timeline").onclick = (event) => {
  const { x } = pointIn(byId("timeline"), event);
  goTo(data.cursorX.findLastIndex((each) => each <= x + 4), event.clientY - 20);
};
document.querySelectorAll("[data-front]").forEach(listenToPlans);
byId("front")?.addEventListener("change", ({ target }) => {
  showRound(target.selectedIndex);
  goTo(data.rounds[target.selectedIndex].step, target.getBoundingClientRect().top);
});
byId("incident")?.addEventListener("change", ({ target }) => target.value && goToIncident(Number(target.value)));
byId("incidents")?.addEventListener("click", ({ target }) => {
  const button = target.closest("[data-incident]");
  if (!button) return;
  goToIncident(Number(button.dataset.incident));
  slider.focus({ preventScroll: true });
});
showTooltips(({ gridItem }) => (gridItem ? diagram.figuresOf(gridItem) : []));
showStep(data.first, false);
if (data.openingBox) diagram.goToBox(data.openingBox);
byId("timeline-scroller").scrollLeft = 0;
