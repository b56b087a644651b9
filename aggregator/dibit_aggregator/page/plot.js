// The axes that the spectrum and the history share.

import { svg } from "./dom.js";
import { isoTime, number, scientific } from "./format.js";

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

/** [time, label] for at most about `most` round times. */
export function timeTicks(low, high, most) {
  const rough = (high - low) / most;
  const step = TIME_STEPS.find((each) => each >= rough) ?? DAY * roundStep(Math.max(rough / DAY, 1));
  return multiples(step, low, high).map((time) => {
    const [day, clock] = isoTime(time).split("T");
    const isDay = step >= DAY || (step >= HOUR && time % DAY === 0);
    return [time, isDay ? day : clock.slice(0, step < 60 ? 8 : 5)];
  });
}

/** A linear axis takes in zero. A logarithmic one has no place for values up to zero. */
function verticalAxis(values, log, most) {
  const placed = values.filter((value) => value !== null && (!log || value > 0));
  const levels = log ? placed.map(Math.log10) : [0, ...placed];
  const least = levels.length ? Math.min(...levels) : 0;
  const greatest = levels.length ? Math.max(...levels) : 0;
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

/**
 * Replace a plot's content by its axes. `ticks(width)` gives the horizontal [place, label] pairs.
 * Returns the functions from data to pixels; `y` gives null for a value that has no place.
 */
export function drawAxes(node, { from, to, ticks, values, log }) {
  const { width, height } = node.getBoundingClientRect();
  const bottom = height - BOTTOM;
  const axis = verticalAxis(values, log, Math.max(Math.floor(height / 45), 2));
  // One notation for the whole axis.
  const show = axis.ticks.some((tick) => number(tick, 3).includes("e")) ? scientific : number;
  const names = axis.ticks.map((tick) => show(tick, 3));
  const left = 10 + 6.5 * Math.max(...names.map((name) => name.length), 3);
  const inner = width - left - RIGHT;
  const x = (place) => left + (inner * (place - from)) / (to - from);
  const y = (value) => (value === null || (log && value <= 0) ? null : bottom - (bottom - TOP) * axis.share(value));
  node.replaceChildren(
    ...axis.ticks.flatMap((tick, index) => [
      svg("line", { class: "grid", x1: left, x2: left + inner, y1: y(tick), y2: y(tick) }),
      svg("text", { x: left - 6, y: y(tick), dy: "0.35em", "text-anchor": "end" }, names[index]),
    ]),
    ...ticks(inner).map(([place, label]) => {
      const inside = Math.min(x(place), width + RIGHT - 3.2 * label.length);
      return svg("text", { x: inside, y: height - 4, "text-anchor": "middle" }, label);
    }),
  );
  const mark = (place) =>
    node.append(svg("line", { class: "mark", x1: x(place), x2: x(place), y1: TOP, y2: bottom }));
  return { x, y, bottom, mark };
}

export function drawBlank(node, text) {
  node.replaceChildren(svg("text", { x: "50%", y: "40%", "text-anchor": "middle" }, text));
}
