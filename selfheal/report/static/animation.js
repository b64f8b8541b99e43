// Steps through a run, and shows a picked plan. FrameEncoder in run_page.py makes the frames.

const STEP_MS = 800;
const data = JSON.parse(byId("data").textContent);
const slider = byId("slider");
const dots = data.dots.map(newDot);
let timer = null;
let untouched = true;

function newDot(x, bus) {
  const dot = document.createElementNS(byId("dots").namespaceURI, "circle");
  dot.setAttribute("cx", x);
  dot.setAttribute("r", data.dotSize / 2);
  dot.dataset.bus = bus;
  return byId("dots").appendChild(dot);
}

function showFrame(frame) {
  drawDiagram(frame);
  drawProfile(frame);
  byId("title").textContent = frame.title;
  byId("status").textContent = frame.status;
  byId("lines").replaceChildren(...frame.lines.map(([lane, text]) => {
    const line = document.createElement("li");
    line.append(Object.assign(document.createElement("span"), { textContent: lane }), text);
    return line;
  }));
  for (const picked of document.querySelectorAll(".picked")) picked.classList.remove("picked");
  shown = frame;
}

function drawProfile({ voltages, title }) {
  const [atZero, atOne] = data.voltageY;
  dots.forEach((dot, bus) => {
    const vPu = (voltages?.[bus] ?? 0) / PER_PU;
    dot.style.display = vPu ? "" : "none";
    dot.setAttribute("cy", atZero + vPu * (atOne - atZero));
  });
  byId("profile-title").textContent = voltages ? `at ${title}` : "no voltages are recorded for this state";
}

function showStep(wanted) {
  const step = clamp(wanted, 0, data.steps.length - 1);
  const frame = data.steps[step];
  showFrame(frame);
  slider.value = step;
  slider.setAttribute("aria-valuetext", frame.title);
  byId("count").textContent = `step ${step} of ${slider.max}`;
  byId("cursor").setAttribute("transform", `translate(${frame.x})`);
  const scroller = byId("scroller");
  const fromEdge = byId("cursor").getBoundingClientRect().x - scroller.getBoundingClientRect().x;
  if (fromEdge < 100 || fromEdge > scroller.clientWidth - 20) {
    scroller.scrollLeft += fromEdge - scroller.clientWidth / 2;
  }
}

function goTo(step) {
  untouched = false;
  pause();
  showStep(step);
}

function showPlan(front, plan) {
  pause();
  showFrame(data.fronts[front][plan]);
  byId("count").textContent = "a plan";
  for (const item of document.querySelectorAll(`[data-front="${front}"] [data-plan="${plan}"]`)) {
    item.classList.add("picked");
  }
  document.querySelector(".panel").scrollIntoView({ block: "nearest", behavior: "smooth" });
}

function animate() {
  // The page opens on the restored grid, so the first animation starts from the normal state.
  showStep(untouched || slider.value === slider.max ? 0 : slider.valueAsNumber + 1);
  untouched = false;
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
    if (item) showPlan(group.dataset.front, item.dataset.plan);
  };
  group.onclick = pick;
  group.onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    pick(event);
  };
}

findItems();
decodeFrames([...data.steps, ...data.fronts.flat()]);
for (const mark of document.querySelectorAll("#marks [data-bus]")) {
  dots[mark.dataset.bus].dataset.tip = mark.dataset.tip;
}
slider.oninput = () => goTo(slider.valueAsNumber);
byId("back").onclick = () => goTo(slider.valueAsNumber - 1);
byId("forward").onclick = () => goTo(slider.valueAsNumber + 1);
byId("animate").onclick = () => (timer === null ? animate() : pause());
byId("timeline").onclick = (event) => {
  const { x } = pointIn(byId("timeline"), event);
  goTo(data.steps.findLastIndex((step) => step.x <= x + 4));
};
const groups = document.querySelectorAll("[data-front]");
groups.forEach(listenToPlans);
byId("front")?.addEventListener("change", ({ target }) => {
  for (const group of groups) group.hidden = Number(group.dataset.front) !== target.selectedIndex;
});
showTooltips(valuesOf);
showStep(data.first);
byId("scroller").scrollLeft = 0;
