// The axes and lines that the plots share.

import { svg } from "../dom.js";
import { isoTime, number, scientific } from "../format.js";
import { offsetAt } from "../zone.js";

const [TOP, RIGHT, BOTTOM] = [8, 8, 20];
const [HOUR, DAY] = [3600, 86400];
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR];

/** The least of 1, 2 and 5 times a power of ten that is no less than `rough`. */
export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * (1 - 1e-9));
}

export function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step);
}

/** [least, greatest] of the values that are defined, or null. */
export function extent(values) {
  const defined = values.filter((value) => value !== null);
  return defined.length ? [Math.min, Math.max].map((pick) => defined.reduce((a, b) => pick(a, b))) : null;
}

/** The index of the item for which `distanceOf` is nearest to zero. */
export function nearest(items, distanceOf) {
  const distances = items.map((item) => Math.abs(distanceOf(item)));
  return distances.indexOf(extent(distances)[0]);
}

/** A horizontal axis of time. */
export function timeAxis(earliest, latest) {
  // Ticks are whole seconds, and at least one must fit.
  const margin = Math.max(1 - (latest - earliest) / 2, 0);
  const [from, to] = [earliest - margin, latest + margin];
  const ticks = (width) => {
    const rough = (to - from) / (width / 75);
    const step = TIME_STEPS.find((each) => each >= rough) ?? DAY * roundStep(Math.max(rough / DAY, 1));
    const offset = offsetAt(from);
    return multiples(step, from + offset, to + offset).map((onClock) => {
      // Long steps keep to the same hours of the day when the clocks change.
      const time = onClock - (step > HOUR ? offsetAt(onClock - offset) : offset);
      const [day, clock] = isoTime(time).split("T");
      const isDay = step >= DAY || (step >= HOUR && onClock % DAY === 0);
      return [time, isDay ? day : clock.slice(0, step < 60 ? 8 : 5)];
    });
  };
  return { from, to, ticks };
}

/** A linear axis takes in `values` and, if asked, zero. A logarithmic one has no place for values up to zero. */
function verticalAxis({ values, log, zero = true, levels }, most) {
  if (levels) return { ticks: levels, share: (value) => (value - levels[0]) / (levels.at(-1) - levels[0]) };
  const placed = log ? values.filter((value) => value > 0).map(Math.log10) : values.concat(zero ? [0] : []);
  const [least, greatest] = extent(placed) ?? [0, 0];
  const rough = (greatest - least || 1) / most;
  const step = log ? Math.ceil(rough) : roundStep(rough);
  // Strictly below the least value, whose column would otherwise have no height.
  const low = step * (log ? Math.ceil(least / step) - 1 : Math.floor(least / step));
  const high = Math.max(step * Math.ceil(greatest / step), low + step);
  return {
    ticks: multiples(step, low, high).map((level) => (log ? 10 ** level : level)),
    share: (value) => ((log ? Math.log10(value) : value) - low) / (high - low),
  };
}

/** The labels of a horizontal axis, along the foot of a plot of that size. */
export const tickLabels = (ticks, x, { width, height }) =>
  ticks.map(([place, label]) => {
    const inside = Math.min(x(place), width + RIGHT - 3.2 * label.length);
    return svg("text", { x: inside, y: height - 4, "text-anchor": "middle" }, label);
  });

/**
 * Replace a plot's content by its axes. `ticks(width)` gives the horizontal [place, label] pairs; without it
 * there are none. The vertical ticks are `levels`, or else suit `values`. `top` and `left` are the margins.
 * Returns the functions from data to pixels; `y` gives null for a value that has no place.
 */
export function drawAxes(node, { from, to, ticks, unit = "", top = TOP, left: margin, ...vertical }) {
  const size = node.getBoundingClientRect();
  const bottom = size.height - (ticks ? BOTTOM : TOP);
  const axis = verticalAxis(vertical, Math.max(Math.floor(size.height / 40), 2));
  // One notation for the whole axis.
  const show = axis.ticks.some((tick) => number(tick, 6).includes("e")) ? scientific : number;
  const names = axis.ticks.map((tick) => show(tick, 6) + unit);
  const left = margin ?? 10 + 6.5 * Math.max(...names.map((name) => name.length), 3);
  const right = size.width - RIGHT;
  const x = (place) => left + ((right - left) * (place - from)) / (to - from);
  const y = (value) =>
    value === null || (vertical.log && value <= 0) ? null : bottom - (bottom - top) * axis.share(value);
  node.replaceChildren(
    ...axis.ticks.flatMap((tick, index) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
      svg("text", { x: left - 6, y: y(tick), dy: "0.35em", "text-anchor": "end" }, names[index]),
    ]),
    ...tickLabels(ticks?.(right - left) ?? [], x, size),
  );
  return { x, y, left, right, top, bottom };
}

export const markAt = ({ x, top, bottom }, place) =>
  svg("line", { class: "mark", x1: x(place), x2: x(place), y1: top, y2: bottom });

/** The indices in runs that a line joins: those that are defined, and not parted by `breaksBefore(index)`. */
export function runs(values, breaksBefore = () => false) {
  const found = [];
  values.forEach((value, index) => {
    if (value === null) return;
    if (found.at(-1)?.at(-1) === index - 1 && !breaksBefore(index)) found.at(-1).push(index);
    else found.push([index]);
  });
  return found;
}

/** A path through pixels, broken where a height is null. A lone point has no length, and shows as a dot. */
export const linePath = (xs, ys, breaksBefore) =>
  runs(ys, breaksBefore)
    .map((run) => `M${run.map((at) => `${xs[at].toFixed(1)},${ys[at].toFixed(1)}`).join("L")}h0`)
    .join("");

export function drawBlank(node, text) {
  node.replaceChildren(svg("text", { class: "blank", x: "50%", y: "45%", "text-anchor": "middle" }, text));
}
