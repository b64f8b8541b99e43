// Which items of a large grid are shown. A feeder unfolds in its place on a map, and otherwise as
// a plain tree below the rest. A stub stands for a bus that is folded, or is drawn elsewhere.

class Folding {
  unfolded = new Set(); // of feeders, each of which goes by its first bus

  constructor(items, { folded, size, pitch }) {
    Object.assign(this, { items, size, pitch });
    this.feederOf = folded?.ofBus ?? items.busNames.map(() => -1);
    this.titles = new Map(folded?.feeders);
    this.isMap = items.busMarks.every((mark) => mark.box);
  }

  /** The wires and marks to draw, and the box that they need. */
  shown() {
    const { items, isMap, unfolded } = this;
    if (!this.titles.size) return { wires: items.wires, marks: items.marks, box: [0, 0, ...this.size] };
    const isOpen = (bus) => this.feederOf[bus] < 0 || (isMap && unfolded.has(this.feederOf[bus]));
    const [wires, marks] = [items.wires, items.marks].map((all) => all.filter((each) => each.buses.some(isOpen)));
    for (const bus of new Set(wires.flatMap((wire) => wire.buses))) {
      if (!isOpen(bus)) marks.push(this.#stub(bus, items.busMarks[bus].place));
    }
    const shown = { wires, marks, bottom: this.size[1] };
    if (!isMap) for (const feeder of unfolded) this.#addTree(feeder, shown);
    const box = boxOf([...wires, ...marks].flatMap((each) => each.box));
    return { wires, marks, box: grown(box, 0.06 * Math.max(box[2] - box[0], this.pitch * 10)) };
  }

  #stub(bus, place) {
    const feeder = this.feederOf[bus], isFolded = feeder >= 0 && !this.unfolded.has(feeder);
    const text = `To bus\n${isFolded ? `folded: ${this.titles.get(feeder)}` : "drawn elsewhere"}`;
    const { name, buses } = this.items.busMarks[bus];
    return placeAt({ kind: "stub", fixedSymbol: "folded", number: bus, name, buses, text, isFolded }, place);
  }

  /** Each bus's longest line goes straight on, and each other takes a row of its own. */
  #addTree(feeder, shown) {
    const { items, pitch } = this, across = 1.8 * pitch, down = 1.2 * pitch;
    const reached = new Set([feeder]);
    const grow = (bus, way) => {
      const children = items.wiresAt[bus].filter((wire) => wire.kind === "branch" && wire !== way).map((wire) => {
        const far = wire.buses[0] + wire.buses[1] - bus;
        const isStub = wire.layer > 0 || this.feederOf[far] !== feeder || reached.has(far);
        if (!isStub) reached.add(far);
        return { wire, ...(isStub ? { bus: far, depth: 0 } : grow(far, wire)) };
      }).sort((a, b) => b.depth - a.depth);
      return { bus, children, depth: 1 + (children[0]?.depth ?? 0) };
    };
    const add = (item, place) => shown[item.isWire ? "wires" : "marks"].push(placeAt({ ...item }, place));
    const draw = ({ bus, children }, x, y) => {
      if (!children) return shown.marks.push(this.#stub(bus, [x, y]));
      const generatorAt = [x + 0.45 * pitch, y - 0.6 * pitch];
      for (const mark of items.marksWith(items.busMarks[bus])) add(mark, mark.kind === "generator" ? generatorAt : [x, y]);
      for (const wire of items.wiresAt[bus]) if (wire.kind === "lead") add(wire, [x, y, ...generatorAt]);
      children.forEach((child, i) => {
        const row = i ? (shown.bottom += down) : y;
        add(child.wire, [x, y, x, row, x + across, row]);
        for (const mark of items.marksWith(child.wire)) {
          const share = !mark.end ? 0.5 : mark.buses[mark.end - 1] === bus ? 0.25 : 0.75;
          add(mark, [x + share * across, row]);
        }
        draw(child, x + across, row);
      });
    };
    const heading = { kind: "heading", fixedSymbol: "none", name: this.titles.get(feeder), buses: [] };
    shown.marks.push(placeAt(heading, [3 * across, (shown.bottom += 3 * down)]));
    draw(grow(feeder), across, (shown.bottom += down));
  }
}
