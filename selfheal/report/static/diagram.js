"use strict";
// Zooming, panning and tooltips. Names reach the page through textContent alone.

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Where the pointer is, in an SVG's own units. */
function pointIn(svg, event) {
  return new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
}

/** Shows each item's data-tip under the pointer, and the further lines that `more` gives. */
function showTooltips(more = () => []) {
  const tip = byId("tip");
  document.addEventListener("pointermove", (event) => {
    const item = event.target.closest?.("[data-tip]");
    tip.hidden = !item;
    if (!item) return;
    tip.textContent = [item.dataset.tip, ...more(item)].join("\n");
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 4)}px`;
  });
}

/** Zooms and pans by moving the viewBox. diagram.css sizes symbols, wires and names to suit. */
function makeZoomable(svg) {
  const LARGEST_FONT = 13, ALL_LABELS_PITCH = 50; // in pixels of the screen
  const { width, height } = svg.viewBox.baseVal;
  const [scale, font, pitch] = ["scale", "font", "pitch"].map((key) => Number(svg.dataset[key]));
  const view = { x: 0, y: 0, zoom: 1 };

  function applyView() {
    const { zoom } = view;
    view.x = clamp(view.x, 0, width - width / zoom);
    view.y = clamp(view.y, 0, height - height / zoom);
    svg.setAttribute("viewBox", [view.x, view.y, width / zoom, height / zoom].join(" "));
    // Symbols grow more slowly than the grid, and only to their full size, so that room opens up.
    const growth = Math.min(Math.sqrt(zoom), 1.15 / scale);
    svg.style.setProperty("--size", growth / zoom);
    svg.style.setProperty("--ink", Math.sqrt(scale * growth) / zoom);
    svg.style.setProperty("--font", `${Math.min(font, LARGEST_FONT / growth)}px`);
    svg.classList.toggle("zoomed", zoom > 1);
    svg.classList.toggle("all-labels", zoom > 1 && zoom * pitch >= ALL_LABELS_PITCH);
  }

  /** The point `about` stays where it is on the screen. */
  function zoomBy(factor, about) {
    about ??= { x: view.x + width / view.zoom / 2, y: view.y + height / view.zoom / 2 };
    const zoom = clamp(view.zoom * factor, 1, Math.max(8, (3 * ALL_LABELS_PITCH) / pitch));
    view.x = about.x - ((about.x - view.x) * view.zoom) / zoom;
    view.y = about.y - ((about.y - view.y) * view.zoom) / zoom;
    view.zoom = zoom;
    applyView();
  }

  byId("zoom-in").onclick = () => zoomBy(2);
  byId("zoom-out").onclick = () => zoomBy(1 / 2);
  byId("zoom-fit").onclick = () => zoomBy(0);
  svg.ondblclick = (event) => zoomBy(2, pointIn(svg, event));
  svg.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // the plain wheel scrolls the page
    event.preventDefault();
    zoomBy(Math.exp(clamp(-event.deltaY, -40, 40) / 100), pointIn(svg, event));
  }, { passive: false });

  let dragFrom = null;
  svg.onpointerdown = (event) => { dragFrom = pointIn(svg, event); };
  svg.onpointerup = svg.onpointerleave = () => { dragFrom = null; };
  svg.onpointermove = (event) => {
    if (!dragFrom) return;
    const at = pointIn(svg, event);
    view.x += dragFrom.x - at.x;
    view.y += dragFrom.y - at.y;
    applyView();
  };
}

if (byId("diagram")) makeZoomable(byId("diagram")); // a live page gets its own later
