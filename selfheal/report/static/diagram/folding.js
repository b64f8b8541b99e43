// Which items of a large grid are shown. A feeder unfolds in its place on a map, and otherwise as
// a plain tree below the rest. A stub stands for a bus that is folded, or is drawn elsewhere.

class Folding {
  unfolded = new Set(); // of feeders, each of which goes by its first bus

  constructor(items, { folded, size, pitch }) {
    Object.assign(this, { items, size, pitch });
    this.feederOf = folded?.ofBus ?? items.busNames.map(() => -1);
    this.feeders = new Map(rowsOf(folded?.feeders ?? { bus: [] }).map((feeder) => [feeder.bus, feeder]));
    this.isMap = items.busMarks.every((mark) => mark.box);
  }

  /** Whether a bus is drawn where its description has it. */
  isInPlace(bus) {
    return this.feederOf[bus] < 0 || (this.isMap && this.unfolded.has(this.feederOf[bus]));
  }

  /** The wires and marks to draw, and the box that they need. */
  shown() {
    const { items, isMap, unfolded } = this;
    if (!this.feeders.size) return { wires: items.wires, marks: items.marks, box: [0, 0, ...this.size] };
    const isOpen = (bus) => this.isInPlace(bus);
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
    const text = `To bus\n${isFolded ? `folded: ${this.feeders.get(feeder).title}` : "drawn elsewhere"}`;
    const { name, buses } = this.items.busMarks[bus];
    return placeAt({ kind: "stub", fixedSymbol: "folded", number: bus, name, buses, text, isFolded }, place);
  }

  /** A feeder from its first bus on, the longest line first. A node with no children is a stub. */
  #treeOf(feeder) {
    const reached = new Set([feeder]), { branch } = this.feeders.get(feeder);
    const branchesAt = (bus) => this.items.wiresAt[bus].filter((wire) => wire.kind === "branch");
    const grow = (bus, way) => {
      const children = branchesAt(bus).filter((wire) => wire !== way).map((wire) => {
        const far = wire.buses[0] + wire.buses[1] - bus;
        if (wire.layer > 0 || this.feederOf[far] !== feeder || reached.has(far)) return { bus: far, way: wire, depth: 1 };
        reached.add(far);
        return grow(far, wire);
      }).sort((a, b) => b.depth - a.depth);
      return { bus, way, children, depth: 1 + (children[0]?.depth ?? 0) };
    };
    return grow(feeder, branchesAt(feeder).find((wire) => wire.number === branch));
  }

  /** Each line runs to the right, and its laterals take the first free rows below it. */
  #addTree(feeder, shown) {
    const { items, pitch } = this, top = shown.bottom + 3 * pitch;
    const at = (column, row) => [(1 + 1.8 * column) * pitch, top + 1.3 * row * pitch];
    const add = (item, place) => shown[item.isWire ? "wires" : "marks"].push(placeAt({ ...item }, place));
    const lastRows = []; // that are taken, by column

    const drawBus = (bus, [x, y]) => {
      const beside = [x + 0.45 * pitch, y - 0.6 * pitch];
      for (const mark of items.marksWith(items.busMarks[bus])) add(mark, mark.kind === "generator" ? beside : [x, y]);
      for (const wire of items.wiresAt[bus]) if (wire.kind === "lead") add(wire, [x, y, ...beside]);
    };
    const drawWay = ({ bus, way }, column, fromRow, row) => {
      add(way, [...at(column - 1, fromRow), ...at(column - 1, row), ...at(column, row)]);
      for (const mark of items.marksWith(way)) {
        add(mark, at(column - (!mark.end ? 0.5 : mark.buses[mark.end - 1] === bus ? 0.25 : 0.75), row));
      }
    };
    const draw = (node, column, fromRow, row) => {
      for (const each of [column - 1, column]) lastRows[each] = Math.max(lastRows[each] ?? 0, row);
      if (node.way) drawWay(node, column, fromRow, row);
      if (node.children) drawBus(node.bus, at(column, row));
      else shown.marks.push(this.#stub(node.bus, at(column, row)));
      node.children?.forEach((child, i) => {
        const free = i && Math.max(...lastRows.slice(column, column + child.depth + 1)) + 1;
        draw(child, column + 1, row, Math.max(row, free));
      });
    };

    const tree = this.#treeOf(feeder), name = this.feeders.get(feeder).title;
    shown.marks.push(placeAt({ kind: "heading", fixedSymbol: "none", name, buses: [] }, at(2, -1)));
    if (tree.way) shown.marks.push(this.#stub(tree.way.buses.find((bus) => bus !== feeder), at(0, 0)));
    draw(tree, 1, 0, 0);
    shown.bottom = at(0, Math.max(...lastRows))[1];
  }
}
