// The picked mode's frequency over time.

import { byId, html, onResize, svg } from "../dom.js";
import { count, counted, fixed, period } from "../format.js";
import { frequencyText } from "../charts/frequency.js";
import { drawAxes, drawBlank, extent, linePath, markAt, nearest, timeAxis } from "../charts/plot.js";
import { Pointer } from "../charts/pointer.js";
import { chosenPeak } from "../questions.js";

// The axis spans at least this share of the frequency, so that a steady mode looks steady.
const LEAST_RANGE = 0.04;
// A live peak wanders by less than this share while its track is fetched. Further off, it is another mode's.
const SAME_MODE = 0.03;
// The frequencies at the start and at the end are each the median of up to this many intervals.
const ENDS = 3;
const MOST_DOTTED = 80;

const [node, readout] = ["track", "track-readout"].map(byId);

let spectrum = null;
let track = null;
let blank = "";
let axes;

const times = () => track.start.map((start, at) => (start + track.stop[at]) / 2);
const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
const bold = (frequency) => html("b", {}, frequencyText(spectrum, frequency));

const pointer = new Pointer(node, {
  readout,
  size: () => [1, track?.start.length ?? 0],
  locate: (x) => [0, nearest(times(), (time) => axes.x(time) - x)],
  changed: draw,
});

function summary(found) {
  if (found.length === 1) return [bold(found[0])];
  const few = found.length >= 4 * ENDS ? ENDS : 1;
  const [first, last] = [median(found.slice(0, few)), median(found.slice(-few))];
  const change = fixed(100 * (last / first - 1), 1);
  return ["From ", bold(first), " to ", bold(last), ", by ", html("b", {}, `${change.replace(/^\d/, "+$&")}%`)];
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  if (!track) {
    readout.replaceChildren();
    drawBlank(node, blank);
    return;
  }
  const found = track.frequency.filter((frequency) => frequency !== null);
  const [low, high] = extent(found);
  const centre = (low + high) / 2;
  const reach = (LEAST_RANGE * Math.abs(centre)) / 2;
  const values = [low, high, centre - reach, centre + reach];
  const unit = spectrum.sample_rate ? " Hz" : "";
  axes = drawAxes(node, { ...timeAxis(track.start[0], track.stop.at(-1)), values, zero: false, unit });
  const [xs, ys] = [times().map(axes.x), track.frequency.map(axes.y)];
  const at = pointer.place?.[1];
  node.append(svg("path", { class: "trace series-0", d: linePath(xs, ys) }));
  ys.forEach((cy, index) => {
    if (cy === null || (index !== at && ys.length > MOST_DOTTED)) return;
    node.append(svg("circle", { class: "point series-0", cx: xs[index], cy, r: index === at ? 4 : 2.5 }));
  });

  let lines = [summary(found), [`Found in ${count(found.length)} of ${counted(ys.length, "interval")}`]];
  if (pointer.place) {
    node.append(markAt(axes, times()[at]));
    const value = ys[at] === null ? ["No peak of this shape stands clear"] : [bold(track.frequency[at])];
    lines = [[...value, ` from ${counted(track.n[at], "segment")}`], [period([track.start[at], track.stop[at]])]];
  }
  readout.replaceChildren(...lines.map((parts) => html("span", { class: "line" }, ...parts)));
}

export function showTrack(next, { question, answer, problem }, whyBlank) {
  spectrum = next;
  const peak = chosenPeak(spectrum);
  const near = new Map(question?.query).get("near");
  const current = peak && Math.abs(near / peak.frequency - 1) < SAME_MODE;
  track = current && answer?.frequency.some((frequency) => frequency !== null) ? answer : null;
  if (!peak) blank = spectrum ? "No peak stands clear" : whyBlank;
  else if (!current) blank = "Loading…";
  else blank = problem ? "No estimate" : "No interval shows this peak clearly";
  if (!track) pointer.clear();
  draw();
}

onResize(node.parentNode, draw);
