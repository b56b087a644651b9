// The matrix as coloured cells, with its legend, zooming and panning.

import { describeCell } from "./cell.js";
import { bindLog, choice, isLog } from "../choice.js";
import { colourScale, darkTheme } from "./colours.js";
import { byId, html, onResize, svg } from "../dom.js";
import { arrange, drawLabels } from "./labels.js";
import { Pointer, clamp } from "./pointer.js";
import { drawLegend, drawTiles, picture, placeCursor } from "./tiles.js";

// Zooming stops here, where even a phone has room for the values.
const FEWEST_SHOWN = 6;
// A press that moves fewer pixels than this is a click.
const DRAG = 5;
// Pixels. On a screen too low for this, scrolling is better than a smaller map.
const LEAST_HEIGHT = 260;
const HINT = "Point at a cell for its value ± the error that quantization adds.";

const [map, canvas, cursor, readout, labels] = ["map", "cells", "cursor", "cell", "map-labels"].map(byId);

let estimate = null;
let blank = "";
let channels = [];
let painted, layout;
/** What `painted` was made from. */
let sources = [];
/** The part in view: its first [row, column], and how many cells a side. */
let corner = [0, 0];
let shown = 0;

const pointer = new Pointer(canvas, {
  readout,
  size: () => (estimate ? [channels.length, channels.length] : [0, 0]),
  locate: (x, y) => [y, x].map((at, axis) => corner[axis] + clamp(Math.floor(at / layout.cell), 0, shown - 1)),
  changed(byKey) {
    const place = pointer.place;
    if (byKey && place) moveTo(corner.map((first, axis) => clamp(first, place[axis] - shown + 1, place[axis])));
    else drawPointed();
  },
});

function moveTo(wanted) {
  corner = wanted.map((first) => clamp(Math.round(first), 0, channels.length - shown));
  draw();
}

function zoom(factor) {
  const centre = pointer.place ?? corner.map((first) => first + (shown - 1) / 2);
  shown = Math.min(Math.max(Math.round(shown / factor), FEWEST_SHOWN), channels.length);
  moveTo(centre.map((at) => at - (shown - 1) / 2));
}

function paint() {
  const wanted = [estimate, choice.view, isLog("map"), darkTheme.matches];
  if (wanted.every((each, index) => each === sources[index])) return;
  sources = wanted;
  const matrix = estimate[choice.view];
  const scale = colourScale([matrix], choice.view === "correlation" ? { limit: 1 } : { log: isLog("map") });
  painted = picture(matrix, scale);
  drawLegend(byId("legend"), scale);
}

/** The height at which the whole card is on the first screen, or, below the history, on one screen. */
function heightAllowed() {
  const [card, history] = ["matrix", "timeline"].map((id) => byId(id).getBoundingClientRect());
  const others = [...byId("matrix").children].filter((child) => child !== map);
  const { rowGap, paddingTop } = getComputedStyle(byId("matrix"));
  const taken = others.reduce((sum, child) => sum + child.offsetHeight + parseFloat(rowGap), 0);
  const above = card.top === history.top ? card.top + scrollY : 0;
  return Math.max(innerHeight - above - taken - 3 * parseFloat(paddingTop), LEAST_HEIGHT);
}

function drawPointed() {
  const place = pointer.place;
  if (place) readout.replaceChildren(...describeCell(estimate, place, choice.view));
  else readout.replaceChildren(html("span", { class: "muted" }, HINT));
  const inView = place?.map((at, axis) => at - corner[axis]);
  placeCursor(cursor, inView?.every((at) => at >= 0 && at < shown) ? inView : null, layout);
}

function draw() {
  if (!map.clientWidth) return;
  canvas.hidden = readout.hidden = byId("map-foot").hidden = !estimate;
  if (estimate) {
    canvas.classList.toggle("zoomed", shown < channels.length);
    byId("zoom").hidden = channels.length <= FEWEST_SHOWN;
    byId("zoom-in").disabled = shown <= FEWEST_SHOWN;
    byId("zoom-out").disabled = shown === channels.length;
    layout = arrange(channels, shown, map.clientWidth, heightAllowed());
    map.style.height = `${layout.height}px`;
    drawLabels(labels, channels, corner, shown, layout);
    drawTiles(canvas, painted, layout, { view: choice.view, corner, shown });
  } else {
    map.style.height = "200px";
    labels.replaceChildren(svg("text", { class: "blank", x: "50%", y: "50%", "text-anchor": "middle" }, blank));
  }
  drawPointed();
}

/** Show an estimate or, if it is null, the text that says why not. */
export function showMatrix(next, whyBlank) {
  estimate = next;
  blank = whyBlank;
  if (estimate && JSON.stringify(estimate.channels) !== JSON.stringify(channels)) {
    channels = estimate.channels;
    corner = [0, 0];
    shown = channels.length;
    pointer.clear();
  }
  byId("map-log-field").hidden = choice.view === "correlation";
  if (estimate) paint();
  draw();
}

let drag = null;
canvas.addEventListener("pointerdown", (event) => {
  drag = shown < channels.length ? { from: [event.clientY, event.clientX], corner, moved: false } : null;
  if (drag) canvas.setPointerCapture(event.pointerId);
});
canvas.addEventListener("pointermove", (event) => {
  if (!drag || !canvas.hasPointerCapture(event.pointerId)) return;
  const shift = [event.clientY - drag.from[0], event.clientX - drag.from[1]];
  drag.moved ||= Math.hypot(...shift) >= DRAG;
  if (drag.moved) moveTo(drag.corner.map((first, axis) => first - shift[axis] / layout.cell));
});
// The click that ends a drag pins nothing.
map.addEventListener("click", (event) => drag?.moved && event.preventDefault(), { capture: true });
canvas.addEventListener("keydown", (event) => {
  const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
  if (factor && !event.ctrlKey && !event.metaKey) zoom(factor);
});
byId("zoom-in").addEventListener("click", () => zoom(2));
byId("zoom-out").addEventListener("click", () => zoom(0.5));
darkTheme.addEventListener("change", () => showMatrix(estimate, blank));
bindLog(byId("map-log"), "map");
onResize(map, draw);
onResize(byId("lead"), draw);
addEventListener("resize", draw);
