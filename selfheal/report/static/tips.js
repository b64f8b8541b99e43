// Shows the data-tip of what is under the pointer, is tapped, or has the focus.

/** To be called when the figures have changed under a pointer that rests. */
let refreshTip = () => {};

/** `more` gives an element's further lines. */
function showTooltips(more = () => []) {
  const tip = byId("tip");
  let at = null;

  refreshTip = () => {
    const item = at && (at.item ?? document.elementFromPoint(at.x, at.y)?.closest("[data-tip]"));
    tip.hidden = !item;
    if (!item) return;
    tip.textContent = [item.dataset.tip, ...more(item)].join("\n");
    tip.style.left = 0; // so that it is measured with all the room that it needs
    const { clientWidth, clientHeight } = document.documentElement;
    const fitsBelow = at.y + 16 + tip.offsetHeight < clientHeight;
    tip.style.left = `${Math.max(Math.min(at.x + 14, clientWidth - tip.offsetWidth - 6), 0)}px`;
    tip.style.top = `${fitsBelow ? at.y + 16 : at.y - tip.offsetHeight - 10}px`;
  };

  function moveTo(place) {
    at = place;
    refreshTip();
  }

  // The diagram gives the figures of what is tapped or has the focus in a line of its own.
  const isOutsideDiagram = (target) => !target.closest("#diagram");
  document.addEventListener("pointermove", ({ pointerType, x, y }) => {
    if (pointerType !== "touch") moveTo({ x, y });
  });
  document.addEventListener("pointerup", ({ pointerType, target, x, y }) => {
    if (pointerType === "touch") moveTo(isOutsideDiagram(target) ? { x, y, isBrief: true } : null);
  });
  document.addEventListener("focusin", ({ target }) => {
    if (!target.matches("[data-tip]:focus-visible") || !isOutsideDiagram(target)) return;
    const { x, bottom } = target.getBoundingClientRect();
    moveTo({ x, y: bottom - 10, item: target, isBrief: true });
  });
  document.addEventListener("focusout", () => at?.item && moveTo(null));
  document.addEventListener("keydown", ({ key }) => key === "Escape" && moveTo(null));
  document.addEventListener("scroll", () => moveTo(at?.isBrief ? null : at), { passive: true });
  document.documentElement.addEventListener("mouseleave", () => moveTo(null));
}
