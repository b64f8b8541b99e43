// The one-line diagram of templates/diagram.html. Its parts are in diagram/.

const areEqual = (a, b) => a.length === b.length && a.every((each, i) => each === b[i]);

class Diagram {
  static READABLE_PITCH_PX = 46; // to which it zooms in on going to an item
  static MOST_PITCH_PX = 200;
  moved = []; // the marks of the switches that have just moved

  /** `figures` gives an item's further lines, and `decorate` gets each mark's element as it is made. */
  constructor({ figures = () => [], decorate = () => {} } = {}) {
    Object.assign(this, { figures, decorate, svg: byId("diagram") });
    const description = (this.description = JSON.parse(byId("diagram-data").textContent));
    this.items = new DiagramItems(description);
    this.pens = description.wires.pen;
    this.symbols = description.marks.symbol;
    this.feeds = description.feeds;
    this.folding = new Folding(this.items, description);
    this.shown = this.folding.shown();
    this.painter = new Painter(this);
    this.labels = new Labels(this);
    this.view = new DiagramView(this.svg, this.shown.box, Diagram.MOST_PITCH_PX / description.pitch, () => this.#followView());
    this.selection = new DiagramSelection(this);
    listenToSearch(this);
    this.#listenToButtons();
    this.view.measure();
  }

  /** Draws a state. `moved` has indices of marks. With `follow`, the view goes to what is new. */
  show({ pens, symbols, feeds }, moved = [], follow = false) {
    const { marks } = this.items, fault = this.#symbolNumber("fault"), area = this.painter.area;
    const struck = marks.filter(({ index }) => symbols[index] === fault && this.symbols[index] !== fault);
    const isRestyled = !areEqual(pens, this.pens), hasMoved = !areEqual(moved, this.moved.map((mark) => mark.index));
    const isSame = !isRestyled && !hasMoved && areEqual(symbols, this.symbols);
    Object.assign(this, { pens: [...pens], symbols: [...symbols], feeds, moved: moved.map((i) => marks[i]) });
    const news = hasMoved && moved.length ? this.moved : struck;
    if (follow && !this.isWatched) this.reveal(news);
    if (this.painter.area !== area) return; // it has been drawn anew
    if (isRestyled) this.painter.drawWires();
    if (isSame) this.#retell();
    else this.draw();
  }

  /** Brings marks into view, unless the reader has unticked Follow. */
  reveal(marks) {
    if (marks.length && byId("follow").checked) this.view.reveal(boxOf(marks.flatMap((mark) => mark.box)));
  }

  /** For the faults of a live run, which are not known beforehand. */
  addMarks(table) {
    this.items.addMarks(table);
    this.symbols = [...this.symbols, ...table.symbol.map(() => this.#symbolNumber("none"))];
    this.#refold();
  }

  /** Selects an item of the grid and puts it in the middle, at a size at which names show. */
  goTo(item) {
    const isIt = (each) => each.index === item.index && each.isWire === item.isWire;
    const find = () => this.shown[item.isWire ? "wires" : "marks"].find(isIt);
    if (!find()) {
      this.folding.unfolded.add(this.folding.feederOf[item.buses[0]]);
      this.#refold();
    }
    const found = find(), readable = Diagram.READABLE_PITCH_PX / this.description.pitch;
    this.view.moveTo(found.x, found.y, Math.max(this.view.scale, readable));
    this.selection.select(found);
  }

  /** Puts a box in the middle, unless the whole grid can be read as it is. */
  goToBox(box) {
    const readable = Diagram.READABLE_PITCH_PX / this.description.pitch;
    if (this.view.isWhole && this.view.scale >= readable / 3) return;
    this.view.frame(box, Math.max(this.view.scale, readable / 2));
  }

  get isPointedAt() {
    return matchMedia("(hover: hover)").matches && this.svg.matches(":hover");
  }

  /** Whether the reader is after the figures of one place, from which the view must not be taken. */
  get isWatched() {
    return this.isPointedAt || this.selection.isInView();
  }

  symbolOf(mark) {
    return this.description.symbols[mark.fixedSymbol ? this.#symbolNumber(mark.fixedSymbol) : this.symbols[mark.index]];
  }

  /** In words, all that colours and symbols say of an item now; then the page's own figures. */
  figuresOf(item) {
    if (item.kind === "stub") return [];
    const { feedNames, pens } = this.description;
    const signs = item.kind === "bus" ? this.items.marksWith(item).filter(({ kind }) => kind === "fault" || kind === "violation") : [];
    const states = [...signs, item].map((each) => (each.isWire ? pens[this.pens[each.index]] : this.symbolOf(each)).state);
    const feed = item.kind === "bus" && this.symbolOf(item).name !== "de-energised" && feedNames[this.feeds[item.number]];
    return [this.moved.includes(item) && "has just moved", ...states, feed, ...this.figures(item)].filter(Boolean);
  }

  /** The marks and names, and all that is said of them. */
  draw() {
    const named = this.#named();
    this.painter.drawMarks(named);
    this.labels.draw(this.painter.area, this.painter.marks, named);
    this.#retell();
  }

  #retell() {
    this.selection.read();
    refreshTip();
  }

  #symbolNumber(name) {
    return this.description.symbols.findIndex((symbol) => symbol.name === name);
  }

  /** The items that carry their names at any zoom, the most important first, with their classes. */
  #named() {
    const named = new Map(), { marks } = this.painter.area, selected = this.selection.item;
    const name = (items, style) => items.forEach((item) => named.set(item, `${named.get(item) ?? ""} ${style}`.trim()));
    const withSymbol = (holds) => marks.filter((mark) => holds(this.symbolOf(mark)));
    name(selected ? [selected] : [], "selected");
    name(this.moved, "moved");
    name(withSymbol((symbol) => symbol.name === "fault").flatMap((fault) => this.#beside(fault)), "beside-fault");
    name(withSymbol((symbol) => symbol.offNormal), "off-normal");
    name(withSymbol((symbol) => symbol.name === "chosen"), "chosen");
    name(marks.filter((mark) => mark.kind === "heading"), "heading");
    name(withSymbol((symbol) => symbol.name.startsWith("source")), "source");
    return named;
  }

  /** A faulted branch, by its switches if it has any, and its buses; or a bus and its neighbours. */
  #beside(fault) {
    const { items } = this, switches = items.marksWith(fault).filter((mark) => mark.kind === "switch");
    const isOwnWire = (wire) => wire.kind === "branch" && wire.number === fault.number;
    const own = !fault.isOnBranch ? [] : switches.length ? switches : items.wiresAt[fault.buses[0]].filter(isOwnWire);
    const branches = fault.isOnBranch ? [] : items.wiresAt[fault.number];
    const buses = new Set([fault, ...branches].flatMap((each) => each.buses));
    return [...own, ...[...buses].map((bus) => items.busMarks[bus])].filter((item) => item.buses.some((bus) => this.folding.isInPlace(bus)));
  }

  #followView() {
    this.selection.point(null);
    if (!this.painter.follow(this.view)) return;
    this.painter.drawWires();
    this.draw();
  }

  #refold() {
    this.shown = this.folding.shown();
    this.view.box = this.shown.box;
    this.painter.area = null;
    this.view.moveTo(this.view.x, this.view.y);
    if (byId("refold")) byId("refold").hidden = !this.folding.unfolded.size;
  }

  #listenToButtons() {
    const { view, folding, selection } = this;
    byId("zoom-in").onclick = () => selection.zoomIn();
    byId("zoom-out").onclick = () => view.zoomBy(1 / 2);
    byId("zoom-fit").onclick = () => view.fit();
    if (!folding.feeders.size) return;
    const menu = byId("feeders");
    for (const { bus, title } of folding.feeders.values()) menu.add(new Option(title, bus));
    menu.onchange = () => {
      if (!menu.value) return;
      const feeder = Number(menu.value);
      this.goTo(this.items.busMarks[feeder]);
      const own = this.shown.marks.filter((mark) => mark.kind === "bus" && folding.feederOf[mark.number] === feeder);
      view.frame(grown(boxOf(own.flatMap((mark) => mark.box)), 2 * this.description.pitch), view.scale);
    };
    byId("refold").onclick = () => {
      folding.unfolded.clear();
      selection.select(null);
      this.#refold();
      view.fit();
      menu.value = "";
      menu.focus();
    };
  }
}
