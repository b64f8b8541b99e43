// Draws the wires and marks in and near the view, and no more of them than can be told apart.
// So a step costs about the same on any grid.

class Painter {
  static CROWDED_PX = 7; // from one bus to the next; below this, plain symbols are left out
  static MOST_MARKS = 1400; // in view; likewise
  static THINNED_PX = 22; // a crowded square of this size gets one symbol of each kind
  #paths = new Map();
  #uses = new WeakMap();
  area = null; // what is drawn: its box, scale, wires and marks, and whether it is crowded
  marks = []; // those that have a symbol on the page

  constructor(diagram) {
    this.diagram = diagram;
  }

  /** Chooses a new area if the view has left the last one, and says whether it has. */
  follow({ visible, reach, scale }) {
    const { description, shown, svg } = this.diagram;
    if (this.area?.scale === scale && contains(this.area.box, visible)) return false;
    const share = shown.marks.length < Painter.MOST_MARKS ? 0.6 : 0.15;
    const near = grown(visible, share * (visible[2] - visible[0]), share * (visible[3] - visible[1]));
    const box = near.map((edge, i) => (i < 2 ? Math.max : Math.min)(edge, reach[i]));
    const [wires, marks] = [shown.wires, shown.marks].map((all) => all.filter((each) => overlaps(box, each.box)));
    const pitchPx = description.pitch * scale;
    const inView = marks.filter((mark) => mark.kind !== "violation" && overlaps(visible, mark.box)).length;
    const isCrowded = inView > Painter.MOST_MARKS || (pitchPx < Painter.CROWDED_PX && inView > Painter.MOST_MARKS / 4);
    const small = clamp(pitchPx / description.fullSizePitch, description.leastScale, 1.15);
    const large = Math.max(small, (small + 1) / 2);
    this.area = { box, scale, wires, marks, pitchPx, isCrowded, small, large };
    const sizes = { px: 1, small, large, ink: Math.sqrt(small) };
    for (const [name, size] of Object.entries(sizes)) svg.style.setProperty(`--${name}`, size / scale);
    return true;
  }

  /** One path for all the wires of a pen. */
  drawWires() {
    const { description, items, pens } = this.diagram, groups = new Map();
    for (const wire of this.area.wires) {
      const isThin = wire.isOnBranch && items.branches[wire.number].isThin;
      const key = (wire.layer * description.pens.length + pens[wire.index]) * 2 + Number(isThin);
      if (!groups.has(key)) groups.set(key, { pen: description.pens[pens[wire.index]].name, isThin, d: "" });
      groups.get(key).d += wire.d;
    }
    setChildren(byId("wires"), [...groups].sort(([a], [b]) => a - b).map(([key, { pen, isThin, d }]) => {
      if (!this.#paths.has(key)) this.#paths.set(key, svgElement("path", { class: `wire pen-${pen}${isThin ? " thin" : ""}` }));
      return setAttributes(this.#paths.get(key), { d });
    }));
  }

  /** Those in `named` are drawn however crowded it is. */
  drawMarks(named) {
    const { diagram, area } = this, taken = new Set(), cell = Painter.THINNED_PX / area.scale;
    this.marks = area.marks.filter((mark) => {
      const { name, rank } = diagram.symbolOf(mark);
      if (name === "none") return false;
      if (!area.isCrowded || rank === "vital" || named.has(mark)) return true;
      if (rank === "plain") return false;
      const square = `${name} ${Math.floor(mark.x / cell)} ${Math.floor(mark.y / cell)}`;
      return !taken.has(square) && taken.add(square);
    });
    const isVital = (mark) => diagram.symbolOf(mark).rank === "vital";
    const inOrder = area.isCrowded ? [...this.marks].sort((a, b) => isVital(a) - isVital(b)) : this.marks;
    setChildren(byId("marks"), inOrder.map((mark) => {
      const use = this.#uses.get(mark) ?? this.#newUse(mark), href = `#symbol-${diagram.symbolOf(mark).name}`;
      if (use.shownHref !== href) use.setAttribute("href", (use.shownHref = href));
      return use;
    }));
    byId("moved").replaceChildren(...diagram.moved.map(({ x, y }) => (
      svgElement("use", { href: "#symbol-moved", transform: `translate(${x} ${y})` })
    )));
  }

  #newUse(mark) {
    const use = svgElement("use", { transform: `translate(${mark.x} ${mark.y}) rotate(${mark.angle})` });
    use.style.translate = mark.aside.map((px) => `calc(${px}px * var(--px))`).join(" ");
    if (mark.text) use.dataset.tip = textOf(mark);
    if (mark.kind === "bus") use.dataset.bus = mark.number;
    use.gridItem = mark; // not `item`, which every <select> has
    this.#uses.set(mark, use);
    this.diagram.decorate(use);
    return use;
  }
}
