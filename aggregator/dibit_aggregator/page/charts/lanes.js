// A lane for each channel: its mean as a line and its spread as a band, on a scale of its own.

import { svg } from "../dom.js";
import { apart } from "../format.js";
import { shortNames, widthOf } from "./names.js";
import { extent, runs, tickLabels } from "./plot.js";

export const LEAST_LANE = 27;
const FONT = 12;
const GAP = 8;
const FOOT = 20;
const INSET = 3;
// Pixels to either side of a point that has no neighbour, which would otherwise be a hairline.
const LONE = 4;

/** An estimate of a variance can fall below zero, where the noise outweighs the signal. */
export const spreadOf = ({ variance }, index) =>
  variance[index] === null ? null : Math.sqrt(Math.max(variance[index], 0));

export const lanesThatFit = (height, top) => Math.max(Math.floor((height - top - FOOT) / LEAST_LANE), 1);

function limits(points, index) {
  const edge = (sign) =>
    points.map((point) => (point.mean[index] === null ? null : point.mean[index] + sign * spreadOf(point, index)));
  const [lower, upper] = [edge(-1), edge(1)];
  return { lower, upper, range: extent([...lower, ...upper]) };
}

/**
 * Replace a plot's content by the lanes of the channels at `indices`, from `top` down. `times` are the points'.
 * `valueAt(index)` gives the text that stands under a name. Returns the axes, as `drawAxes` does.
 */
export function drawLanes(node, { points, times, channels, indices, blamed, time, top, breaksBefore, valueAt }) {
  const size = node.getBoundingClientRect();
  const lanes = indices.map((index) => ({ index, ...limits(points, index) }));
  const scales = lanes.map(({ range }) => (range ? apart(...range) : ["", ""]));
  const natural = Math.max(...indices.map((index) => widthOf(channels[index], FONT)));
  const left = GAP + Math.min(Math.max(natural + 2, 88), 150, size.width * 0.28);
  const right = size.width - 6 - Math.max(...scales.flat().map((text) => widthOf(text, 10)), 16);
  const bottom = size.height - FOOT;
  const height = (bottom - top) / lanes.length;
  const x = (place) => left + ((right - left) * (place - time.from)) / (time.to - time.from);
  const xs = times.map(x);
  const names = shortNames(channels, FONT, left - GAP);

  const groups = lanes.map(({ index, lower, upper, range }, at) => {
    const [head, foot] = [top + at * height, top + (at + 1) * height];
    const share = (value) => (range[1] > range[0] ? (value - range[0]) / (range[1] - range[0]) : 0.5);
    const y = (value) => (value === null ? null : foot - INSET - (height - 2 * INSET) * share(value));
    const along = (run, values) => {
      const places = run.length > 1 ? run.map((each) => [each, 0]) : [-LONE, LONE].map((shift) => [run[0], shift]);
      return places.map(([each, shift]) => `${(xs[each] + shift).toFixed(1)},${y(values[each]).toFixed(1)}`);
    };
    const means = points.map((point) => point.mean[index]);
    const parts = runs(lower, breaksBefore);
    const band = parts.map((run) => `M${[...along(run, upper), ...along(run, lower).reverse()].join("L")}z`);
    const line = parts.map((run) => `M${along(run, means).join("L")}`);
    const value = valueAt(index);
    const squeezed = widthOf(value, 10) > left - GAP && { textLength: left - GAP, lengthAdjust: "spacingAndGlyphs" };
    const middle = (head + foot) / 2;
    return svg(
      "g",
      { class: `lane series-0${blamed.has(channels[index]) ? " blamed" : ""}` },
      svg("line", { class: "grid", x1: 0, x2: size.width, y1: head, y2: head }),
      svg("text", { class: "name", x: 0, y: middle - 1 }, names[index]),
      svg("text", { class: "small value", x: 0, y: middle + 10, ...squeezed }, value),
      svg("path", { class: "band", d: band.join("") }),
      svg("path", { class: "trace", d: line.join("") }),
      svg("text", { class: "small", x: right + 6, y: head + 12 }, scales[at][1]),
      svg("text", { class: "small", x: right + 6, y: foot - 4 }, scales[at][0]),
    );
  });
  node.replaceChildren(
    ...groups,
    svg("line", { class: "grid", x1: 0, x2: size.width, y1: bottom, y2: bottom }),
    ...tickLabels(time.ticks(right - left), x, size),
  );
  return { x, left, right, top, bottom };
}
