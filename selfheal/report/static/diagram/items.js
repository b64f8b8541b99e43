// The wires and marks of diagram/description.py, as objects. A box is [left, top, right, bottom].

/** The rows of a table that goes by columns. */
function rowsOf(table) {
  const columns = Object.entries(table).map(([key, each]) => (
    [key, each.ofRow?.map((i) => each.values[i]) ?? each]
  ));
  return columns[0][1].map((_, i) => {
    const row = {};
    for (const [key, values] of columns) row[key] = values[i];
    return row;
  });
}

/** Of x, y, x, y and so on. */
function boxOf(coordinates) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  coordinates.forEach((value, i) => {
    box[i % 2] = Math.min(box[i % 2], value);
    box[2 + (i % 2)] = Math.max(box[2 + (i % 2)], value);
  });
  return box;
}

const overlaps = (a, b) => a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3];
const contains = (a, b) => a[0] <= b[0] && a[1] <= b[1] && b[2] <= a[2] && b[3] <= a[3];
const grown = (box, dx, dy = dx) => [box[0] - dx, box[1] - dy, box[2] + dx, box[3] + dy];

/** Gives a mark its place, or a wire its path. A wire's x and y are in its longest stretch. */
function placeAt(item, coordinates) {
  if (!item.isWire) {
    const [x, y, angle = 0, ...aside] = coordinates;
    return Object.assign(item, { x, y, angle, aside, box: [x, y, x, y] });
  }
  const length = ([x0, y0, x1, y1]) => Math.hypot(x1 - x0, y1 - y0);
  const stretches = [];
  for (let i = 0; i + 3 < coordinates.length; i += 2) stretches.push(coordinates.slice(i, i + 4));
  const [x0, y0, x1, y1] = stretches.reduce((a, b) => (length(b) > length(a) ? b : a));
  const [x, y, d] = [(x0 + x1) / 2, (y0 + y1) / 2, `M${coordinates.join(" ")}`];
  return Object.assign(item, { x, y, d, stretches, box: boxOf(coordinates) });
}

/** What a page says of an item at all times: a heading, then a fact a line. */
const textOf = ({ text, name }) => text.replace(/$/m, () => ` ${name}`);

/** An item with no box has no place. One with no text cannot be selected. */
class DiagramItems {
  constructor(description) {
    this.busNames = description.buses;
    this.branches = rowsOf(description.branches);
    this.marks = [];
    this.busMarks = [];
    this.marksAt = this.busNames.map(() => []); // by bus; a branch's are at both its ends
    this.wiresAt = this.busNames.map(() => []); // likewise
    this.wires = rowsOf(description.wires);
    let layer = 0; // a tie lies over its casing, and that over all else
    this.wires.forEach((wire, index) => {
      layer = wire.kind === "casing" ? 1 : layer && 2;
      wire.isOnBranch = wire.kind === "branch" || wire.kind === "casing";
      Object.assign(wire, { index, layer, isWire: true });
      this.#link(wire, this.wiresAt);
      if (wire.kind === "branch") wire.text = this.branches[wire.number].text;
      if (wire.path) placeAt(wire, wire.path);
    });
    this.addMarks(description.marks);
  }

  addMarks(table) {
    for (const mark of rowsOf(table)) {
      mark.index = this.marks.push(mark) - 1;
      this.#link(mark, this.marksAt);
      if (mark.end) mark.name += `@${this.busNames[mark.buses[mark.end - 1]]}`;
      if (mark.kind === "bus") this.busMarks[mark.number] = mark;
      if (mark.place) placeAt(mark, mark.place);
    }
  }

  /** The marks on an item's own branch, or at its own bus. */
  marksWith({ isOnBranch, number, buses }) {
    return this.marksAt[buses[0]].filter((mark) => !mark.isOnBranch === !isOnBranch && mark.number === number);
  }

  #link(item, byBus) {
    const branch = item.isOnBranch && this.branches[item.number];
    item.buses = branch ? [branch.from, branch.to] : [item.number];
    item.name = branch ? branch.name : this.busNames[item.number];
    for (const bus of item.buses) byBus[bus].push(item);
  }
}
