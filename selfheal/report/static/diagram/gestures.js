// The mouse and the fingers: a drag pans, a pinch zooms, and what does neither is a tap.

const TAP_PX = { mouse: 5, pen: 8, touch: 10 }; // how far a tap may slip

function listenToGestures(view, onTap) {
  const { svg } = view, pointers = new Map();
  let pressed = null; // the event that began what may yet be a tap

  /** The middle of the pointers, and how far apart they are. */
  function grip() {
    const [a, b = a] = pointers.values();
    return { clientX: (a.x + b.x) / 2, clientY: (a.y + b.y) / 2, span: Math.hypot(a.x - b.x, a.y - b.y) };
  }

  svg.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    if (event.isPrimary) pointers.clear();
    pointers.set(event.pointerId, event);
    pressed = pointers.size === 1 ? event : null;
  });
  svg.addEventListener("pointermove", (event) => {
    if (!event.buttons) pointers.delete(event.pointerId);
    if (!pointers.has(event.pointerId)) return;
    if (pressed && Math.hypot(event.x - pressed.x, event.y - pressed.y) < TAP_PX[event.pointerType]) return;
    pressed = null;
    svg.setPointerCapture(event.pointerId);
    const before = grip();
    pointers.set(event.pointerId, event);
    const now = grip(), factor = before.span && now.span ? now.span / before.span : 1;
    view.zoomBy(factor, pointIn(svg, before), before.clientX - now.clientX, before.clientY - now.clientY);
  });
  svg.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && pressed) onTap(pressed);
  });
  svg.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  // While the whole grid is shown one finger scrolls the page, but two must not.
  svg.addEventListener("touchmove", (event) => {
    if (event.touches.length > 1 && event.cancelable) event.preventDefault();
  }, { passive: false });
  svg.addEventListener("dblclick", (event) => view.zoomBy(2, pointIn(svg, event)));
  svg.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // the plain wheel scrolls the page
    event.preventDefault();
    view.zoomBy(Math.exp(clamp(-event.deltaY, -40, 40) / 100), pointIn(svg, event));
  }, { passive: false });
}
