// Places the names anew at each zoom, in a text of one size on the screen. None overprints another.

/** What each small square of the screen has in it, as the cost of writing over that. */
class ScreenSpace {
  static CELL_PX = 2;
  static WIRE = 1;
  static MARK = 4;
  static NAME = 255; // never written over

  constructor({ box, scale }) {
    Object.assign(this, { box, perUnit: scale / ScreenSpace.CELL_PX });
    [this.columns, this.rows] = this.#cellOf(box[2], box[3]).map(Math.ceil);
    this.cells = new Uint8Array(this.columns * this.rows);
  }

  takeWire({ stretches }) {
    for (const stretch of stretches) {
      const [[x0, y0], [x1, y1]] = [this.#cellOf(stretch[0], stretch[1]), this.#cellOf(stretch[2], stretch[3])];
      const steps = Math.ceil(Math.max(Math.abs(x1 - x0), Math.abs(y1 - y0))) || 1;
      for (let i = 0; i <= steps; i++) {
        const x = Math.floor(x0 + ((x1 - x0) * i) / steps), y = Math.floor(y0 + ((y1 - y0) * i) / steps);
        if (x >= 0 && x < this.columns) this.cells[y * this.columns + x] = ScreenSpace.WIRE;
      }
    }
  }

  /** Here and below, `boxPx` is measured from an item. */
  take(item, boxPx, cost) {
    const [left, top, right, bottom] = this.#span(item, boxPx);
    for (let y = Math.max(top, 0); y < Math.min(bottom, this.rows); y++) {
      const row = y * this.columns;
      this.cells.fill(cost, row + clamp(left, 0, this.columns), row + clamp(right, 0, this.columns));
    }
  }

  /** Infinite if it is more than `most`. */
  costOf(item, boxPx, most) {
    const span = this.#span(item, boxPx);
    if (!contains([0, 0, this.columns, this.rows], span)) return Infinity;
    let sum = 0;
    for (let y = span[1]; y < span[3]; y++) {
      for (let i = y * this.columns + span[0]; i < y * this.columns + span[2]; i++) {
        sum += this.cells[i];
        if (sum > most || this.cells[i] === ScreenSpace.NAME) return Infinity;
      }
    }
    return sum;
  }

  #cellOf(x, y) {
    return [(x - this.box[0]) * this.perUnit, (y - this.box[1]) * this.perUnit];
  }

  #span({ x, y }, boxPx) {
    const at = this.#cellOf(x, y);
    return boxPx.map((px, i) => Math.round(at[i % 2] + px / ScreenSpace.CELL_PX));
  }
}

class Labels {
  static FONT_PX = 11.5;
  static SIDES = [[0, -1], [0, 1], [-1, 0], [1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];
  static LEADERS_PX = [0, 14, 32, 56]; // how much further off a name that must show may go
  static LEAST_PITCH_PX = { bus: 16, stub: 0, switch: 100 }; // from which these are named, if there is room
  static ROOM_PX2 = 9000; // of the screen for each name that must show; with less, only the first kinds must
  static MOST_LETTERS = 32;
  #nodes = new WeakMap();
  #widths = new Map();
  #ruler = element("canvas").getContext("2d");

  constructor(diagram) {
    this.diagram = diagram;
    this.family = getComputedStyle(diagram.svg).fontFamily;
  }

  /** `named` has the items that must be named, the most important first, each with its class. */
  draw(area, marks, named) {
    const space = new ScreenSpace(area), nodes = [];
    for (const wire of area.wires) space.takeWire(wire);
    for (const mark of marks) {
      const [x = 0, y = 0] = mark.aside;
      space.take(mark, grown([x, y, x, y], this.#radiusOf(mark, area, named.get(mark))), ScreenSpace.MARK);
    }
    const hasRoom = named.size * Labels.ROOM_PX2 < space.cells.length * ScreenSpace.CELL_PX ** 2 || named.size < 30;
    const place = (item, style) => {
      const mustShow = hasRoom ? style : /selected|moved|beside-fault/.test(style);
      const node = this.#place(space, item, style, mustShow, this.#radiusOf(item, area, style));
      if (node) nodes.push(node);
    };
    for (const [item, style] of named) if (overlaps(area.box, item.box)) place(item, style);
    for (const [kind, leastPx] of Object.entries(Labels.LEAST_PITCH_PX)) {
      if (area.pitchPx < leastPx) continue;
      for (const mark of marks) if (mark.kind === kind && !named.has(mark)) place(mark, "");
    }
    const kept = new Set(nodes); // their order does not matter, so none is moved
    setChildren(byId("labels"), [...new Set([...byId("labels").children].filter((node) => kept.has(node)).concat(nodes))]);
  }

  #radiusOf(item, { small, large }, style = "") {
    if (style.includes("moved") || style.includes("selected")) return 14 * large;
    if (item.isWire) return 4;
    const { name, rank } = this.diagram.symbolOf(item);
    if (name === "chosen") return 13 * large;
    if (rank === "vital" || item.kind === "generator") return (name.startsWith("source") ? 10 : 8) * large;
    return (item.kind === "switch" ? 3 : 7) * small;
  }

  /** One that must show takes the emptiest place, with a leader if that is far. Others need a free one. */
  #place(space, item, style, mustShow, radius) {
    const text = item.name.length > Labels.MOST_LETTERS && !style ? `${item.name.slice(0, Labels.MOST_LETTERS - 1)}…` : item.name;
    const half = [this.#widthOf(text, style) / 2 + 1.5, Labels.FONT_PX / 2 + (style ? 1.5 : 0)];
    let best = { cost: mustShow ? Infinity : 1 };
    for (const leader of mustShow ? Labels.LEADERS_PX : [0]) {
      for (const side of Labels.SIDES) {
        const gap = (radius + 2 + leader) * (side[0] && side[1] ? 0.72 : 1), penalty = 3 * leader;
        if (best.cost <= penalty) break;
        const [x, y] = side.map((sign, i) => sign * (gap + half[i]));
        const box = grown([x, y, x, y], ...half);
        const cost = penalty + space.costOf(item, box, best.cost - penalty);
        if (cost < best.cost) best = { cost, x, y, box, leader: leader && side.map((sign) => sign * gap) };
      }
    }
    if (!best.box) return null;
    space.take(item, grown(best.box, 1), ScreenSpace.NAME);
    return this.#nodeOf(item, text, style, best);
  }

  #nodeOf(item, text, style, { x, y, leader }) {
    if (!this.#nodes.has(item)) {
      this.#nodes.set(item, svgElement("g", { transform: `translate(${item.x} ${item.y})` }, svgElement("text")));
    }
    const node = this.#nodes.get(item), look = [style, x, y].join();
    if (node.look === look) return node;
    node.look = look;
    node.replaceChildren(svgElement("text", { x: x.toFixed(1), y: y.toFixed(1) }, text));
    if (leader) node.prepend(svgElement("path", { d: `M0 0 ${leader.join(" ")}` }));
    return setAttributes(node, { class: style || null, "data-mark": style.includes("off-normal") ? item.index : null });
  }

  #widthOf(text, style) {
    const font = `${style ? "bold " : ""}${Labels.FONT_PX}px ${this.family}`, key = `${font} ${text}`;
    if (!this.#widths.has(key)) {
      this.#ruler.font = font;
      this.#widths.set(key, this.#ruler.measureText(text).width);
    }
    return this.#widths.get(key);
  }
}
