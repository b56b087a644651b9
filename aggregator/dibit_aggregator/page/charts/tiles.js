// Painting a matrix as coloured cells, with the legend of its colours and the frame around one cell.

import { SHADES, inkOn, palette } from "./colours.js";
import { html } from "../dom.js";
import { fixed, number } from "../format.js";
import { clamp } from "./pointer.js";

/** The whole matrix at one pixel a cell. */
export function picture(matrix, scale) {
  const colours = palette();
  const size = matrix.length;
  const image = new ImageData(size, size);
  matrix.forEach((values, row) =>
    values.forEach((value, column) => {
      if (value !== null) image.data.set(colours[scale.shade(value)], 4 * (row * size + column));
    }),
  );
  const canvas = html("canvas", { width: size, height: size });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return { matrix, scale, canvas };
}

export function drawLegend(node, scale) {
  const ramp = html("canvas", { width: SHADES, height: 1, "aria-hidden": true });
  const image = new ImageData(SHADES, 1);
  palette().forEach((colour, shade) => image.data.set(colour, 4 * shade));
  ramp.getContext("2d").putImageData(image, 0, 0);
  const ticks = [-1, -0.5, 0, 0.5, 1].map((at) => html("span", {}, number(scale.valueAt(at), 2)));
  node.replaceChildren(ramp, html("div", {}, ...ticks));
}

/** A value as it fits into a cell of that size, or null. */
function textOf(value, view, cell) {
  if (value === null || cell < (view === "correlation" ? 26 : 50)) return null;
  if (view !== "correlation") return number(value, cell < 90 ? 2 : 3);
  return cell < 34 ? fixed(value, 2).replace(/0(?=\.)|\.00$(?<=1\.00)/, "") : fixed(value, 2);
}

/** Draw the `shown` cells a side of a picture from `corner`, which is [row, column]. */
export function drawTiles(canvas, { matrix, scale, canvas: whole }, { side, cell, left }, { view, corner, shown }) {
  canvas.width = canvas.height = Math.round(side * devicePixelRatio);
  Object.assign(canvas.style, { left: `${left}px`, width: `${side}px`, height: `${side}px` });
  const context = canvas.getContext("2d");
  // With less than a pixel for each cell, blending keeps whole channels from vanishing.
  context.imageSmoothingEnabled = canvas.width < shown;
  context.imageSmoothingQuality = "high";
  context.drawImage(whole, corner[1], corner[0], shown, shown, 0, 0, canvas.width, canvas.width);
  if (cell < 16) return;
  const style = getComputedStyle(canvas);
  context.fillStyle = style.getPropertyValue("--card");
  const line = Math.round(devicePixelRatio);
  for (let step = 1; step < shown; step++) {
    const at = Math.round((step * canvas.width) / shown - line / 2);
    context.fillRect(at, 0, line, canvas.width);
    context.fillRect(0, at, canvas.width, line);
  }
  context.scale(canvas.width / side, canvas.width / side);
  context.font = `${clamp(cell / 5, cell < 34 ? 10 : 11, 16)}px ${style.fontFamily}`;
  context.textAlign = "center";
  context.textBaseline = "middle";
  for (let row = 0; row < shown; row++) {
    for (let column = 0; column < shown; column++) {
      const value = matrix[corner[0] + row][corner[1] + column];
      const text = textOf(value, view, cell);
      if (text === null) continue;
      context.fillStyle = inkOn(palette()[scale.shade(value)]);
      context.fillText(text, (column + 0.5) * cell, (row + 0.5) * cell + 1, cell - 4);
    }
  }
}

/** Frame the cell at [row, column] among those shown, or none. */
export function placeCursor(cursor, place, layout) {
  cursor.hidden = !place;
  if (!place) return;
  const size = Math.max(layout.cell + 2, 10);
  const [top, left] = place.map((at) => (at + 0.5) * layout.cell - size / 2);
  const box = { top, left: layout.left + left, width: size, height: size };
  for (const [name, pixels] of Object.entries(box)) cursor.style[name] = `${pixels}px`;
}
