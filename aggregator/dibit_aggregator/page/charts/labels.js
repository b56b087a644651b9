// The channel names around a heat map, and the room that they leave for it.

import { svg } from "../dom.js";
import { shortNames, widthOf } from "./names.js";

const GAP = 6;
const LARGEST_FONT = 12;
const SMALLEST_FONT = 9;
// When not every name fits, those shown are this far apart.
const THINNED = 22;

/** Where a square of `shown` cells a side goes, with its names, in the given size, and how those are set. */
export function arrange(channels, shown, width, height) {
  const longest = channels.toSorted((a, b) => b.length - a.length).slice(0, 8);
  const natural = Math.max(...longest.map((name) => widthOf(name, LARGEST_FONT)));
  const room = Math.ceil(Math.min(natural + 2, 130, width / 4));
  const setAt = (angle) => {
    const roomBelow = angle ? Math.min(room, height / 5) : room;
    const below = angle ? roomBelow * Math.sin((angle * Math.PI) / 180) + (angle === 45 ? 8 : 0) : LARGEST_FONT + 2;
    const side = Math.floor(Math.min(width - room - GAP, 150 * channels.length, height - GAP - below));
    return { angle, roomBelow, side, cell: side / shown, height: Math.ceil(side + GAP + below) };
  };
  const [level, slanted] = [setAt(0), setAt(45)];
  let set = level;
  if (natural + GAP > level.cell) set = slanted.cell >= 18 ? slanted : setAt(90);
  return {
    ...set,
    left: Math.round((width - set.side + room + GAP) / 2),
    room,
    stride: set.cell >= SMALLEST_FONT ? 1 : Math.ceil(THINNED / set.cell),
    font: set.cell >= SMALLEST_FONT ? Math.min(Math.floor(set.cell), LARGEST_FONT) : LARGEST_FONT - 1,
  };
}

/** Names for the `shown` rows and columns from `corner`, which is [row, column]. */
export function drawLabels(node, channels, corner, shown, layout) {
  const { left, side, cell, room, roomBelow, angle, stride, font } = layout;
  const [rows, columns] = [room, roomBelow].map((pixels) => shortNames(channels, font, pixels));
  const labels = [];
  for (let step = Math.floor(stride / 2); step < shown; step += stride) {
    const middle = (step + 0.5) * cell;
    const [row, column] = [rows[corner[0] + step], columns[corner[1] + step]];
    const transform = `translate(${left + middle} ${side + GAP + (angle ? 0 : font / 2)}) rotate(${-angle})`;
    labels.push(
      svg("text", { class: "row", x: left - GAP, y: middle, dy: "0.35em", "text-anchor": "end" }, row),
      svg("text", { transform, dy: "0.35em", "text-anchor": angle ? "end" : "middle" }, column),
    );
  }
  node.style.fontSize = `${font}px`;
  node.replaceChildren(...labels);
}
