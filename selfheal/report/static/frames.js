// Draws the frames of frames.py on the diagram. The page's own script gives their tables, as `data`.

const PER_PU = 1e4, PER_AMPERE = 10; // voltages and currents come as whole numbers
const noLists = () => ({ pens: [], symbols: [], voltages: [], currents: [], units: [] });
let wires, marks, switchLabels;
let shown = null; // the frame on the diagram

function findItems() {
  wires = [...document.querySelectorAll("#wires .wire")];
  marks = [...byId("marks").children];
  switchLabels = [...document.querySelectorAll("#labels [data-mark]")];
}

/** Turns each frame's patches into whole lists. A frame with no flow stays without one. */
function decodeFrames(frames, last = noLists()) {
  for (const frame of frames) {
    for (const key of Object.keys(last)) {
      if (frame[key]?.length) last[key] = [...last[key]];
      for (const [first, ...values] of frame[key] ?? []) {
        values.forEach((value, i) => { last[key][first + i] = value; });
      }
      if (frame[key] || key === "pens" || key === "symbols") frame[key] = last[key];
    }
  }
}

function drawDiagram({ pens, symbols }) {
  pens.forEach((pen, i) => {
    if (pen !== shown?.pens[i]) wires[i].setAttribute("class", `wire pen-${data.pens[pen]}`);
  });
  symbols.forEach((symbol, i) => {
    if (symbol !== shown?.symbols[i]) marks[i].setAttribute("href", `#symbol-${data.symbols[symbol].name}`);
  });
  for (const label of switchLabels) {
    label.classList.toggle("off-normal", data.symbols[symbols[label.dataset.mark]].offNormal);
  }
}

/** What an item under the pointer is doing in the frame that is shown. */
function valuesOf(item) {
  const { bus, branch, generator } = item.dataset;
  const state = data.symbols[shown.symbols[marks.indexOf(item)]]?.state;
  const lines = state ? [state] : [];
  if (shown.voltages?.[bus]) lines.push(`${(shown.voltages[bus] / PER_PU).toFixed(4)} pu`);
  if (shown.currents?.[branch]) {
    const amperes = shown.currents[branch] / PER_AMPERE;
    const rating = data.ratings[branch];
    const loading = rating ? `, ${((100 * amperes) / rating).toFixed(0)} % of its rating` : "";
    lines.push(`${amperes.toFixed(1)} A${loading}`);
  }
  lines.push(...(shown.units ?? []).filter((text, i) => text && `${data.unitBuses[i]}` === generator));
  return lines;
}
