"use strict";
// What every page needs on a small screen, also for the parts that a script adds later.

{
  const WHOLE = /(\S*-\S+|\S*\d (?:%|[kM]Wh?|pu|ms|s|min|h)(?![\w-])\S*)/; // 2-3, or 12 h
  const PROSE_LENGTH = 32; // characters, from which a cell is not squeezed to one word a line
  const NOT_WRAPPED = "svg, script, style, select, datalist, textarea, pre, td.n, bdi";

  /** A browser may break a line at any hyphen, and "2-" above "3" reads as two names. */
  function keepNamesWhole(text) {
    const parts = text.data.split(WHOLE);
    if (parts.length === 1) return;
    const whole = (...children) => {
      const made = document.createElement("bdi");
      made.append(...children);
      return made;
    };
    // In one element, as a flex box would make an item of each part.
    const line = whole(...parts.map((part, i) => (i % 2 ? whole(part) : part)));
    text.replaceWith(line);
  }

  /** One that is too small for its content says so, and takes the focus for the arrow keys. */
  function markScroller(box) {
    const scrolls = box.scrollWidth > box.clientWidth + 1;
    box.classList.toggle("scrolls", scrolls);
    box.classList.toggle("has-more", box.scrollHeight > box.scrollTop + box.clientHeight + 2);
    if (scrolls || box.scrollHeight > box.clientHeight + 1) box.tabIndex = 0;
    else box.removeAttribute("tabindex");
  }

  const sizes = new ResizeObserver((changes) => requestAnimationFrame(() => {
    for (const { target } of changes) markScroller(target.closest(".wide"));
  }));

  function adapt(node) {
    if (node instanceof Text) {
      if (node.length > PROSE_LENGTH) node.parentElement.closest("td")?.classList.add("prose");
      keepNamesWhole(node);
    } else if (node instanceof Element && !node.matches(NOT_WRAPPED)) {
      [...node.childNodes].forEach(adapt);
      if (node.matches(".wide")) [node, ...node.children].forEach((each) => sizes.observe(each));
    }
  }

  const main = document.querySelector("main");
  adapt(main);
  main.querySelectorAll(".wide").forEach(markScroller);
  main.addEventListener("scroll", ({ target }) => target.matches(".tall .wide") && markScroller(target), { capture: true });
  new MutationObserver((changes) => {
    for (const { target, addedNodes } of changes) {
      if (!target.closest(NOT_WRAPPED)) addedNodes.forEach((node) => node.isConnected && adapt(node));
    }
  }).observe(main, { childList: true, subtree: true });
}
