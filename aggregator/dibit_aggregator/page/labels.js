// The channel names around the heat map, and the room that they leave for it.

import { svg } from "./dom.js";

const GAP = 6;
const LARGEST_FONT = 12;
const SMALLEST_FONT = 9;
// When not every name fits, those shown are this far apart.
const THINNED = 22;

const ruler = document.createElement("canvas").getContext("2d");

function widthOf(text, size) {
  ruler.font = `${size}px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

/** Cut in the middle, as the names of a stream often differ only at their ends. */
function shorten(text, size, room) {
  const letters = [...text];
  let short = text;
  for (let keep = Math.min(letters.length - 1, 40); keep > 1 && widthOf(short, size) > room; keep--) {
    short = [...letters.slice(0, Math.ceil(keep / 2)), "…", ...letters.slice(-Math.floor(keep / 2))].join("");
  }
  return short;
}

/** Where a square of `shown` cells a side goes in the given width, and how its names are set. */
export function arrange(channels, shown, width) {
  const longest = channels.toSorted((a, b) => b.length - a.length).slice(0, 8);
  const natural = Math.max(...longest.map((name) => widthOf(name, LARGEST_FONT)));
  const room = Math.ceil(Math.min(natural + 2, 130, width / 4));
  // Low enough that the readout above the map stays in sight while its last row is pointed at.
  const tallest = Math.max(innerHeight - 160, 280);
  const side = Math.floor(Math.min(width - room - GAP, 150 * channels.length, tallest));
  const cell = side / shown;
  const angle = natural + GAP <= cell ? 0 : cell >= 20 ? 45 : 90;
  const below = angle ? room * Math.sin((angle * Math.PI) / 180) + (angle === 45 ? 8 : 0) : LARGEST_FONT + 2;
  return {
    left: Math.round((width - side + room + GAP) / 2),
    height: Math.ceil(side + GAP + below),
    side,
    cell,
    room,
    angle,
    stride: cell >= SMALLEST_FONT ? 1 : Math.ceil(THINNED / cell),
    font: cell >= SMALLEST_FONT ? Math.min(Math.floor(cell), LARGEST_FONT) : LARGEST_FONT - 1,
  };
}

/** Names for the `shown` rows and columns from `corner`, which is [row, column]. */
export function drawLabels(node, channels, corner, shown, { left, side, cell, room, angle, stride, font }) {
  const labels = [];
  for (let step = Math.floor(stride / 2); step < shown; step += stride) {
    const middle = (step + 0.5) * cell;
    const [row, column] = corner.map((first) => shorten(channels[first + step], font, room));
    const transform = `translate(${left + middle} ${side + GAP + (angle ? 0 : font / 2)}) rotate(${-angle})`;
    labels.push(
      svg("text", { class: "row", x: left - GAP, y: middle, dy: "0.35em", "text-anchor": "end" }, row),
      svg("text", { transform, dy: "0.35em", "text-anchor": angle ? "end" : "middle" }, column),
    );
  }
  node.style.fontSize = `${font}px`;
  node.replaceChildren(...labels);
}
