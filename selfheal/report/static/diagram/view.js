// The part of the diagram that is on the screen. It zooms and pans by moving the viewBox.

class DiagramView {
  static SLACK_PX = 40; // by which it may go beyond the drawing, for the names there
  x = 0; // the middle, in the diagram's units
  y = 0;
  width = 1080; // in pixels
  height = 600;
  scale = 0; // pixels to a unit
  isWhole = true;

  /** `box` is that of the drawing. `onChange` is called after each change, from the first `measure` on. */
  constructor(svg, box, mostScale, onChange) {
    Object.assign(this, { svg, box, mostScale, onChange });
    new ResizeObserver(() => this.measure()).observe(svg);
  }

  measure() {
    const rect = this.svg.getBoundingClientRect();
    const { width, height } = rect.width && rect.height ? rect : this; // it may be in a hidden frame
    if (this.scale && width === this.width && height === this.height) return;
    Object.assign(this, { width, height });
    this.moveTo(this.x, this.y, this.isWhole ? 0 : this.scale);
  }

  /** What is on the screen. */
  get visible() {
    return grown([this.x, this.y, this.x, this.y], this.width / this.scale / 2, this.height / this.scale / 2);
  }

  /** All that panning can bring onto the screen. */
  get reach() {
    return this.isWhole ? this.visible : boxOf([...this.visible, ...grown(this.box, DiagramView.SLACK_PX / this.scale)]);
  }

  moveTo(x, y, scale = this.scale) {
    const least = this.#scaleFor(this.box, 0);
    this.scale = clamp(scale, least, Math.max(this.mostScale, 4 * least));
    this.isWhole = this.scale <= least * 1.0001;
    const [left, top, right, bottom] = grown(this.box, this.isWhole ? 0 : DiagramView.SLACK_PX / this.scale);
    const within = (at, low, high, half) => (high - low > 2 * half ? clamp(at, low + half, high - half) : (low + high) / 2);
    this.x = within(x, left, right, this.width / this.scale / 2);
    this.y = within(y, top, bottom, this.height / this.scale / 2);
    const box = this.isWhole ? this.box : this.visible;
    setAttributes(this.svg, { viewBox: [box[0], box[1], box[2] - box[0], box[3] - box[1]].join(" ") });
    this.svg.classList.toggle("zoomed", !this.isWhole);
    this.onChange();
  }

  fit() {
    this.moveTo(this.x, this.y, 0);
  }

  /** The point `about` stays where it is on the screen, but for a pan by `dxPx` and `dyPx`. */
  zoomBy(factor, about = this, dxPx = 0, dyPx = 0) {
    const least = this.#scaleFor(this.box, 0);
    const scale = clamp(this.scale * factor, least, Math.max(this.mostScale, 4 * least));
    const kept = this.scale / scale;
    this.moveTo(about.x + (this.x - about.x) * kept + dxPx / scale, about.y + (this.y - about.y) * kept + dyPx / scale, scale);
  }

  panBy(dxPx, dyPx) {
    this.zoomBy(1, this, dxPx, dyPx);
  }

  /** Puts a box in the middle, as large as fits, up to `mostScale`. */
  frame(box, mostScale) {
    const scale = Math.min(this.#scaleFor(box, DiagramView.SLACK_PX), mostScale);
    this.moveTo((box[0] + box[2]) / 2, (box[1] + box[3]) / 2, scale);
  }

  /** Brings a box onto the screen if it is not there. It zooms out only if it must. */
  reveal(box) {
    if (!this.isWhole && !contains(grown(this.visible, -20 / this.scale), box)) this.frame(box, this.scale);
  }

  #scaleFor([left, top, right, bottom], marginPx) {
    return Math.min((this.width - 2 * marginPx) / (right - left), (this.height - 2 * marginPx) / (bottom - top));
  }
}
