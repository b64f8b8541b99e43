// What is wrong with a page as it is on the screen now. Each function gives a list of complaints.
({
  *texts() {
    const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (walker.nextNode()) {
      const text = walker.currentNode, range = new Range();
      range.selectNode(text);
      const isShown = text.parentElement.checkVisibility({ visibilityProperty: true });
      if (text.data.trim() && isShown && range.getBoundingClientRect().width) yield text;
    }
  },

  shown(selector) {
    return [...document.querySelectorAll(selector)].filter((each) => each.checkVisibility());
  },

  smallText() {
    return [...this.texts()].flatMap(({ data, parentElement: parent }) => {
      const { a, b } = parent.getScreenCTM?.() ?? { a: 1, b: 0 };
      const px = parseFloat(getComputedStyle(parent).fontSize) * Math.hypot(a, b);
      return px < 10.995 ? [`${data.trim()}: ${px.toFixed(1)} px`] : [];
    });
  },

  /** A word that is longer than half a line may have to break. */
  brokenNames() {
    return [...this.texts()].flatMap((text) => [...text.data.matchAll(/\S+-\S+/g)].flatMap((word) => {
      const range = new Range();
      range.setStart(text, word.index);
      range.setEnd(text, word.index + word[0].length);
      const lines = new Set([...range.getClientRects()].map((box) => Math.round(box.bottom)));
      return lines.size > 1 && word[0].length < 24 && !text.parentElement.closest("svg") ? [word[0]] : [];
    }));
  },

  /** Texts of a chart that lie on another or beyond its edge. A slanted one has no true box. */
  overprinted() {
    const INSET = 2.5; // a box holds the room above and below its letters
    return this.shown("svg.chart").flatMap((chart) => {
      const edge = chart.getBoundingClientRect();
      const texts = [...chart.querySelectorAll("text")].flatMap((text) => {
        const { a, b } = text.getScreenCTM(), box = text.getBoundingClientRect();
        const [x, y] = Math.abs(a) < 1e-6 ? [INSET, 0] : [0, INSET];
        const inner = { left: box.left + x, right: box.right - x, top: box.top + y, bottom: box.bottom - y };
        return Math.abs(a * b) > 1e-6 || !box.width ? [] : [{ text: text.textContent, ...inner }];
      });
      const meet = (p, q) => p.left < q.right && q.left < p.right && p.top < q.bottom && q.top < p.bottom;
      const isCut = (p) => p.left < edge.left - 1 || p.right > edge.right + 1 || p.top < edge.top - 1 || p.bottom > edge.bottom + 1;
      return texts.flatMap((p, i) => [
        ...(isCut(p) ? [`${p.text} is cut off`] : []),
        ...texts.slice(i + 1).filter((q) => meet(p, q)).map((q) => `${p.text} lies on ${q.text}`),
      ]);
    });
  },

  scrollers() {
    const scrolls = (box) => box.scrollWidth > box.clientWidth + 1 && /auto|scroll/.test(getComputedStyle(box).overflowX);
    return this.shown("main *:not(svg *)").filter(scrolls);
  },

  silentScrollers() {
    const says = (box) => getComputedStyle(box, "::before").content.includes("scroll");
    const saysMore = (box) => getComputedStyle(box, "::after").content.includes("scroll");
    const tall = this.shown(".wide").filter((box) => box.scrollHeight > box.scrollTop + box.clientHeight + 2);
    return [...this.scrollers().filter((box) => !says(box)), ...tall.filter((box) => !saysMore(box))].map((box) => box.outerHTML.slice(0, 80));
  },

  hoverOnly() {
    return [...document.querySelectorAll("main [title], svg title")].map((each) => each.outerHTML.slice(0, 80));
  },

  controls() {
    const all = this.shown("a[href], button, input, select, summary, [tabindex='0']");
    return [...new Set([...all.filter((each) => !each.disabled), ...this.scrollers()])];
  },

  /** WCAG 2.2 asks for 24 px. A box is ticked by its label too. */
  smallTargets() {
    return this.shown("button, select, summary, input").flatMap((each) => {
      const { width, height } = (each.closest("label") ?? each).getBoundingClientRect();
      return Math.min(width, height) < 24 ? [each.outerHTML.slice(0, 80)] : [];
    });
  },
})
