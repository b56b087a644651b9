// The matrix as coloured cells, with its legend, zooming and panning.

import { describeCell } from "./cell.js";
import { bindLog, choice, isLog } from "./choice.js";
import { SHADES, colourScale, darkTheme, inkOn, palette } from "./colours.js";
import { byId, html, onResize, svg } from "./dom.js";
import { fixed, number } from "./format.js";
import { arrange, drawLabels } from "./labels.js";
import { Pointer, clamp } from "./pointer.js";

// Zooming stops here, where even a phone has room for the values.
const FEWEST_SHOWN = 6;
// A press that moves fewer pixels than this is a click.
const DRAG = 5;
const HINT = "Point at a cell, tap it or use the arrow keys for its value ± the error that quantization adds.";

const [map, canvas, cursor, readout, labels] = ["map", "cells", "cursor", "cell", "map-labels"].map(byId);
/** The whole matrix at one pixel a cell. */
const picture = document.createElement("canvas");

let estimate = null;
let blank = "";
let channels = [];
let scale, layout;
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
  const matrix = estimate[choice.view];
  const colours = palette();
  scale = colourScale(matrix, choice.view === "correlation" ? { limit: 1 } : { log: isLog("map") });
  const image = new ImageData(channels.length, channels.length);
  matrix.forEach((values, row) =>
    values.forEach((value, column) => {
      if (value !== null) image.data.set(colours[scale.shade(value)], 4 * (row * channels.length + column));
    }),
  );
  picture.width = picture.height = channels.length;
  picture.getContext("2d").putImageData(image, 0, 0);

  const ramp = new ImageData(SHADES, 1);
  colours.forEach((colour, shade) => ramp.data.set(colour, 4 * shade));
  byId("ramp").width = SHADES;
  byId("ramp").getContext("2d").putImageData(ramp, 0, 0);
  const ticks = [-1, -0.5, 0, 0.5, 1].map((at) => html("span", {}, number(scale.valueAt(at), 2)));
  byId("ramp-ticks").replaceChildren(...ticks);
}

function drawCells() {
  const { side, cell, left } = layout;
  canvas.width = canvas.height = Math.round(side * devicePixelRatio);
  Object.assign(canvas.style, { left: `${left}px`, width: `${side}px`, height: `${side}px` });
  const context = canvas.getContext("2d");
  // With less than a pixel for each cell, blending keeps whole channels from vanishing.
  context.imageSmoothingEnabled = canvas.width < shown;
  context.imageSmoothingQuality = "high";
  context.drawImage(picture, corner[1], corner[0], shown, shown, 0, 0, canvas.width, canvas.width);
  if (cell < 16) return;
  context.fillStyle = getComputedStyle(canvas).getPropertyValue("--card");
  const line = Math.round(devicePixelRatio);
  for (let step = 1; step < shown; step++) {
    const at = Math.round((step * canvas.width) / shown - line / 2);
    context.fillRect(at, 0, line, canvas.width);
    context.fillRect(0, at, canvas.width, line);
  }
  if (cell >= (choice.view === "correlation" ? 34 : 50)) drawValues(context);
}

function drawValues(context) {
  const { cell } = layout;
  context.scale(canvas.width / layout.side, canvas.width / layout.side);
  context.font = `${clamp(cell / 5, 11, 16)}px ${getComputedStyle(canvas).fontFamily}`;
  context.textAlign = "center";
  context.textBaseline = "middle";
  for (let row = 0; row < shown; row++) {
    for (let column = 0; column < shown; column++) {
      const value = estimate[choice.view][corner[0] + row][corner[1] + column];
      if (value === null) continue;
      const text = choice.view === "correlation" ? fixed(value, 2) : number(value, cell < 90 ? 2 : 3);
      context.fillStyle = inkOn(palette()[scale.shade(value)]);
      context.fillText(text, (column + 0.5) * cell, (row + 0.5) * cell + 1, cell - 4);
    }
  }
}

function drawPointed() {
  const place = pointer.place;
  if (place) readout.replaceChildren(...describeCell(estimate, place, choice.view));
  else readout.replaceChildren(html("span", { class: "muted" }, HINT));
  cursor.hidden = !place?.every((at, axis) => at >= corner[axis] && at < corner[axis] + shown);
  if (cursor.hidden) return;
  const size = Math.max(layout.cell + 2, 10);
  const [top, left] = place.map((at, axis) => (at - corner[axis] + 0.5) * layout.cell - size / 2);
  const box = { top, left: layout.left + left, width: size, height: size };
  for (const [name, pixels] of Object.entries(box)) cursor.style[name] = `${pixels}px`;
}

function draw() {
  if (!map.clientWidth) return;
  canvas.hidden = readout.hidden = byId("map-foot").hidden = !estimate;
  if (estimate) {
    layout = arrange(channels, shown, map.clientWidth);
    map.style.height = `${layout.height}px`;
    canvas.classList.toggle("zoomed", shown < channels.length);
    byId("zoom").hidden = channels.length <= FEWEST_SHOWN;
    byId("zoom-in").disabled = shown <= FEWEST_SHOWN;
    byId("zoom-out").disabled = shown === channels.length;
    drawLabels(labels, channels, corner, shown, layout);
    drawCells();
  } else {
    map.style.height = "200px";
    labels.replaceChildren(svg("text", { class: "blank", x: "50%", y: "50%", "text-anchor": "middle" }, blank));
  }
  drawPointed();
}

/** Show an estimate or, if it is null, the text that says why not. */
export function showMatrix(next, whyBlank) {
  [estimate, blank] = [next, whyBlank];
  if (estimate && JSON.stringify(estimate.channels) !== JSON.stringify(channels)) {
    [channels, corner, shown] = [estimate.channels, [0, 0], estimate.channels.length];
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
