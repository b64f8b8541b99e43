// Keeps the diagram and its caption in view. If the pick was made below them, they are pinned to
// the top of the window at a smaller size, so that the next pick is still at hand.

class Dock {
  constructor(panel) {
    this.panel = panel;
    this.spacer = byId("spacer"); // takes up the height that the panel gives up, so that nothing jumps
    this.controls = document.querySelector(".controls");
    byId("unpin").onclick = () => this.#unpin();
    addEventListener("scroll", () => {
      if (this.#isPinned && this.spacer.getBoundingClientRect().bottom > this.#top + 1) this.#unpin();
    }, { passive: true });
  }

  /** `pickedY` is the top of what was picked, in the window, if that is to stay in view. */
  show(pickedY) {
    const { panel, spacer } = this, top = this.#top, before = panel.getBoundingClientRect();
    if (!this.#isPinned && before.top < top - 1) {
      panel.style.setProperty("--pinned-top", `${top}px`);
      panel.classList.add("pinned");
      spacer.style.height = `${before.height - panel.getBoundingClientRect().height}px`;
      if (spacer.getBoundingClientRect().bottom > top) this.#unpin();
    }
    if (!this.#isPinned) return this.scrollTo();
    const bottom = top + panel.getBoundingClientRect().height;
    document.documentElement.style.scrollPaddingTop = `${bottom + 8}px`; // for the focus
    // At the end of the section the panel is pushed out of the window.
    const up = Math.max(bottom + 12 - (pickedY ?? Infinity), top - panel.getBoundingClientRect().top, 0);
    if (up) scrollBy(0, -up);
  }

  /** Scrolls as little as shows the panel at its full size, down to the diagram's figures. */
  scrollTo() {
    this.#unpin();
    const above = this.panel.getBoundingClientRect().top - this.#top;
    const below = byId("diagram").getBoundingClientRect().bottom + byId("reading").offsetHeight - innerHeight;
    scrollBy(0, Math.min(above, Math.max(below, 0)));
  }

  get #isPinned() {
    return this.panel.classList.contains("pinned");
  }

  get #top() {
    return this.controls.offsetHeight;
  }

  #unpin() {
    this.panel.classList.remove("pinned");
    this.spacer.style.height = document.documentElement.style.scrollPaddingTop = "";
  }
}
