// Choosing an item by pointer, finger or key, and the line that gives its figures.

class DiagramSelection {
  static REACH_PX = { mouse: 8, pen: 12, touch: 24 };
  static PAN_PX = 80;
  static ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  item = null;

  constructor(diagram) {
    this.diagram = diagram;
    this.hint = byId("reading-text").textContent;
    const { svg, view } = diagram;
    listenToGestures(view, (event) => this.select(this.#itemAt(event)));
    svg.addEventListener("pointermove", (event) => {
      if (event.pointerType !== "touch") this.point(event.buttons || event.target.matches("use") ? null : this.#nearest(event));
    });
    svg.addEventListener("pointerleave", () => this.point(null));
    svg.addEventListener("keydown", (event) => {
      if (!event.ctrlKey && !event.metaKey && !event.altKey && this.#obey(event)) event.preventDefault();
    });
    let isPressed = false; // a press gives the focus too, but its tap decides what is chosen
    svg.addEventListener("mousedown", () => {
      isPressed = true;
      setTimeout(() => { isPressed = false; });
    });
    // On an element of its own: in Chromium, a focus listener on an SVG element makes it a tab stop.
    svg.parentElement.addEventListener("focusin", ({ target }) => {
      if (target.gridItem && !isPressed) this.#step(target.gridItem);
    });
    byId("unfold").onclick = () => this.#follow();
  }

  select(item) {
    this.item = item;
    this.#outline(byId("selected"), item);
    this.diagram.draw();
  }

  /** Lights up what a mouse is near to. That gives a wire, or a mark that is not drawn, its tip. */
  point(item) {
    if (byId("pointed").gridItem !== item) this.#outline(byId("pointed"), item);
    setAttributes(byId("pointed"), { "data-tip": item && textOf(item) });
  }

  /** On the selection, if that is in view. */
  zoomIn() {
    this.diagram.view.zoomBy(2, this.isInView() ? this.item : undefined);
  }

  /** Writes out the figures as they are now. */
  read() {
    const { item, diagram } = this, line = byId("reading-text");
    const [heading, ...facts] = item ? [...textOf(item).split("\n"), ...diagram.figuresOf(item)] : [];
    const parts = item ? [element("b", {}, heading), facts.map((fact) => ` · ${fact}`).join("")] : [this.hint];
    if (line.textContent !== parts.map((part) => part.textContent ?? part).join("")) line.replaceChildren(...parts);
    byId("unfold").hidden = item?.kind !== "stub";
    if (item?.kind === "stub") byId("unfold").textContent = item.isFolded ? "Unfold" : "Go there";
  }

  #outline(path, item) {
    path.gridItem = item;
    setAttributes(path, { d: item ? item.d ?? `M${item.x} ${item.y}h0` : null, class: item?.isWire ? "along" : null });
  }

  /** A finger covers more than the symbol that it happens to hit. */
  #itemAt(event) {
    const hit = event.target.gridItem;
    return hit?.text && (event.pointerType !== "touch" || hit.kind === "fault") ? hit : this.#nearest(event);
  }

  #nearest(event) {
    const { view, painter } = this.diagram, at = pointIn(view.svg, event);
    const reach = (DiagramSelection.REACH_PX[event.pointerType] ?? 8) / view.scale;
    const around = grown([at.x, at.y, at.x, at.y], reach);
    const near = [...painter.area.marks, ...painter.area.wires].filter((item) => overlaps(around, item.box));
    // A wire runs under every mark, so it is chosen only where none is near.
    const handicap = Math.min(reach / 2, this.diagram.description.pitch / 3);
    const distanceTo = (item) => (item.isWire
      ? Math.min(...item.stretches.map((stretch) => distanceFrom(stretch, at))) + handicap
      : Math.hypot(item.x - at.x, item.y - at.y));
    return least(this.#selectable(near), distanceTo, reach + handicap);
  }

  /** Whether the key was one of ours. With nothing to pan, the arrows choose. */
  #obey({ key, shiftKey, target }) {
    const { view, shown } = this.diagram, way = DiagramSelection.ARROWS[key];
    const all = () => this.#selectable([...shown.marks, ...shown.wires]);
    if (way && !shiftKey && !view.isWhole) view.panBy(...way.map((sign) => sign * DiagramSelection.PAN_PX));
    else if (way) this.#step(this.#next(all().filter((item) => !this.#hasSymbolOn(item)), way));
    else if (key === "PageDown" || key === "PageUp") this.#step(this.#inTurn(all(), key === "PageUp" ? -1 : 1));
    else if (key === "Enter" && target === view.svg) this.item?.kind === "stub" ? this.#follow() : this.#step(this.#next(all()));
    else if (key === "+" || key === "=") this.zoomIn();
    else if (key === "-") view.zoomBy(1 / 2);
    else if (key === "0") view.fit();
    else if (key === "/") byId("search").focus();
    else if (key === "Escape") this.select(null);
    else return false;
    return true;
  }

  /** The nearest that way from the selection, or else the nearest to the middle of the view. */
  #next(items, way) {
    const { view } = this.diagram, from = this.item;
    if (!way || !this.isInView()) return least(items, ({ x, y }) => Math.hypot(x - view.x, y - view.y));
    return least(items, ({ x, y }) => {
      const along = (x - from.x) * way[0] + (y - from.y) * way[1];
      return along > 0.005 ? along + 3 * Math.abs((x - from.x) * way[1] - (y - from.y) * way[0]) : Infinity;
    });
  }

  /** The buses first, and each kind in the order of the case's tables. */
  #inTurn(items, by) {
    items.sort((a, b) => (b.kind === "bus") - (a.kind === "bus"));
    const now = items.indexOf(this.item);
    return items.at(now < 0 ? Math.min(by, 0) : (now + by) % items.length);
  }

  /** A fault's mark is beside its place, and its branch or bus tells of it too. */
  #selectable(items) {
    return items.filter((item) => item.text && item.kind !== "fault" && (item.isWire || this.diagram.symbolOf(item).name !== "none"));
  }

  /** Whether it is a wire for which a switch or a transformer stands. A heat map draws neither. */
  #hasSymbolOn(item) {
    return item.isWire && this.#selectable(this.diagram.items.marksWith(item)).length > 0;
  }

  isInView() {
    return this.item && overlaps(this.diagram.view.visible, this.item.box);
  }

  #step(item) {
    if (!item) return;
    const { view, svg } = this.diagram, focused = document.activeElement.gridItem;
    if (focused && focused !== item) svg.focus({ preventScroll: true }); // so that Enter has one meaning
    view.reveal([item.x, item.y, item.x, item.y]);
    this.select(item);
  }

  #follow() {
    this.diagram.goTo(this.diagram.items.busMarks[this.item.number]);
    this.diagram.svg.focus({ preventScroll: true });
  }
}

function distanceFrom([x0, y0, x1, y1], { x, y }) {
  const [dx, dy] = [x1 - x0, y1 - y0];
  const share = clamp(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0, 1);
  return Math.hypot(x0 + share * dx - x, y0 + share * dy - y);
}

/** The item of the least cost, if that is below `limit`. */
function least(items, costOf, limit = Infinity) {
  let best = null;
  for (const item of items) {
    const cost = costOf(item);
    if (cost < limit) [best, limit] = [item, cost];
  }
  return best;
}
