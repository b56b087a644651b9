// What a reference adds to the history: each interval's score, the alerts, and the reference's own stretch.

import { svg } from "../dom.js";
import { clamp } from "./pointer.js";

export const SCORE_LANE = 64;
// The strip above the scores, which names the stretches.
const STRIP = 16;

/** The pixels of a stretch of time, as far as it is in the plot, or null. */
function across({ x, left, right }, since, until) {
  const [first, last] = [since, until].map((time) => clamp(x(time), left, right));
  return x(until) < left || x(since) > right ? null : { x: first, width: Math.max(last - first, 1) };
}

/** A stretch shaded over the plot's whole height, and named if there is room. */
export function stretch(axes, [since, until], kind, name) {
  const box = across(axes, since, until);
  if (!box) return [];
  return [
    svg(
      "g",
      { class: `stretch ${kind}` },
      svg("rect", { class: "shade", ...box, y: 0, height: axes.bottom }),
      svg("rect", { class: "flag", ...box, y: 0, height: STRIP - 2, rx: 3 }),
      ...(box.width > 6 * name.length + 6 ? [svg("text", { x: box.x + 4, y: 10.5 }, name)] : []),
    ),
  ];
}

/** Scores have no upper bound, so a column's height is score / (1 + score), which puts the limit halfway up. */
function scoreLane(axes, intervals, value) {
  const [head, foot] = [STRIP, SCORE_LANE - 4];
  const y = (score) => foot - ((foot - head) * score) / (1 + score);
  const columns = (state) => {
    const paths = intervals.filter((each) => each.state === state).map(({ start, stop, score }) => {
      const box = across(axes, start, stop);
      if (!box) return "";
      const top = score === null ? foot - 2 : y(score);
      const gap = box.width > 4 ? 1 : 0;
      return `M${box.x},${foot}V${top}h${box.width - gap}V${foot}z`;
    });
    return svg("path", { class: `scores ${state}`, d: paths.join("") });
  };
  return [
    ...["unknown", "healthy", "changed"].map(columns),
    svg("line", { class: "limit", x1: axes.left, x2: axes.right, y1: y(1), y2: y(1) }),
    svg("text", { class: "small", x: axes.right + 3, y: y(1) + 3 }, "1"),
    svg("text", { class: "name", x: 0, y: y(1) - 1 }, "Score"),
    svg("text", { id: "score", class: "small value", x: 0, y: y(1) + 10 }, value),
  ];
}

/** `value` is the text that stands under the scores' name. */
export function drawVerdicts(node, axes, { periods, accepted, intervals, alerts }, value) {
  const names = { changed: "Alert", silent: "Silent" };
  node.prepend(
    ...alerts.flatMap(({ kind, started, ended }) => stretch(axes, [started, ended ?? Infinity], kind, names[kind])),
    ...periods.flatMap((period) => stretch(axes, period, "reference", "Reference")),
    ...accepted.flatMap((period) => stretch(axes, period, "accepted", "Accepted")),
  );
  node.append(...scoreLane(axes, intervals, value));
}

/** Of the intervals that reach into a period, the one with the highest score. */
export const worstIn = (intervals, [earliest, latest]) =>
  intervals
    .filter(({ start, stop }) => start <= latest && stop > earliest)
    .toSorted((a, b) => (b.score ?? -1) - (a.score ?? -1))[0];

/** The channels that alarms name first, those named most often before the others. */
export function blamedChannels(intervals) {
  const counts = new Map();
  for (const { findings } of intervals) {
    for (const name of findings[0]?.channels ?? []) counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a));
}
