// The window, cut into stretches of time with one point for each.

import { Brush } from "../charts/brush.js";
import { covarianceName } from "../charts/cell.js";
import { bindLog, choice, choose, isLog } from "../choice.js";
import { byId, html, keyItem, onResize, setOptions, setText, svg } from "../dom.js";
import { count, counted, firstCause, meanAndSpread, number, period } from "../format.js";
import { LEAST_LANE, drawLanes, lanesThatFit, spreadOf } from "../charts/lanes.js";
import { choosePeriod, endsAround } from "./picker.js";
import { drawAxes, drawBlank, linePath, markAt, nearest, timeAxis } from "../charts/plot.js";
import { Pointer, clamp } from "../charts/pointer.js";
import { SCORE_LANE, blamedChannels, drawVerdicts, stretch, worstIn } from "../charts/verdicts.js";

// A line isn't drawn across a silence this many times as long as the usual step between points.
const BREAK = 4;
// Where the plot has no neighbour to be as tall as, it makes room for this many lanes.
const LANES_ALONE = 12;

const [node, readout, narrow, marker] = ["history", "history-readout", "narrow", "mark"].map(byId);

let points = [];
let channels = [];
let judged = { intervals: [], alerts: [] };
let matrixName = "";
let blank = "";
let page = 0;
let axes;
let pinListener;
let announced = "";

const middle = ({ span: [earliest, latest] }) => (earliest + latest) / 2;
const channel = () => Math.max(channels.indexOf(choice.channel), 0);
const indexAt = (x) => nearest(points, (point) => axes.x(middle(point)) - x);
const pinned = () => points[pointer.pinned?.[1]];
const cover = (ends) => [Math.min(...ends.map(({ span }) => span[0])), Math.max(...ends.map(({ span }) => span[1]))];

export const pinnedPeriod = () => pinned()?.span ?? null;
export const onPin = (listener) => (pinListener = listener);

const pointer = new Pointer(node, {
  readout,
  size: () => [1, points.length],
  locate: (x) => [0, indexAt(x)],
  changed() {
    draw();
    const pin = String(pinnedPeriod());
    if (pin === announced) return;
    announced = pin;
    pinListener();
  },
});

const brush = new Brush(node, {
  locate: (x) => (points.length ? points[indexAt(x)] : null),
  changed: draw,
  picked(ends) {
    const [since, until] = endsAround(cover(ends));
    pointer.clear();
    choose({ reference_since: since, reference_until: until });
  },
});

/** What a series of lines means, and its lines as [name, value of a point]. */
function series() {
  switch (choice.series) {
    case "distance":
      return [
        "The worst entry's change from the first point, in units of correlation",
        [["change", (point) => point.distance]],
      ];
    case "variance":
      return [
        "One channel's variance in each stretch of time",
        [[channels[channel()], (point) => point.variance[channel()]]],
      ];
    case "rows":
      return ["Rows in each stretch of time", [["rows", (point) => point.n]]];
    default: {
      const names = ["1st", "2nd", "3rd"].slice(0, channels.length);
      const lines = names.map((name, index) => [name, (point) => point.eigenvalues[index] ?? null]);
      return [`The largest eigenvalues of the ${matrixName}`, lines];
    }
  }
}

/** Draws the plot and returns [meaning, key], as `plotChannels` does. */
function plotLines({ time, top, times, breaksBefore }, pointed) {
  const [meaning, lines] = series();
  const values = lines.flatMap(([, valueOf]) => points.map(valueOf));
  const margins = top ? { top: top + 8, left: 64 } : {};
  axes = drawAxes(node, { ...time, ...margins, values, log: isLog("history") });
  const show = choice.series === "rows" ? count : number;
  const key = lines.map(([name, valueOf], index) => {
    const heights = points.map((point) => axes.y(valueOf(point)));
    node.append(svg("path", { class: `trace series-${index}`, d: linePath(times.map(axes.x), heights, breaksBefore) }));
    points.forEach((point, at) => {
      if (heights[at] === null || (point !== pointed && points.length > 20)) return;
      const place = { cx: axes.x(times[at]), cy: heights[at], r: point === pointed ? 4 : 2.5 };
      node.append(svg("circle", { class: `point series-${index}`, ...place }));
    });
    return keyItem(`series-${index}`, name, pointed && show(valueOf(pointed)));
  });
  return [meaning, key];
}

function plotChannels(frame, pointed, worst) {
  const fitting = lanesThatFit(node.getBoundingClientRect().height, frame.top);
  const pages = Math.ceil(channels.length / fitting);
  const perPage = Math.ceil(channels.length / pages);
  // What changed must not be on a later page.
  const first = pages > 1 ? blamedChannels(judged.intervals).map((name) => channels.indexOf(name)) : [];
  const order = [...new Set([...first.filter((index) => index >= 0), ...channels.keys()])];
  page = clamp(page, 0, pages - 1);
  const indices = order.slice(page * perPage, (page + 1) * perPage);
  byId("pager").hidden = pages === 1;
  byId("page-back").disabled = page === 0;
  byId("page-on").disabled = page === pages - 1;
  setText(byId("page"), `${page + 1}/${pages}`);

  const point = pointed ?? points.at(-1);
  const valueAt = (index) => meanAndSpread(point.mean[index], spreadOf(point, index));
  const blamed = new Set(worst?.findings[0]?.channels);
  axes = drawLanes(node, { ...frame, points, channels, indices, blamed, valueAt });
  const spoken = indices.map((index) => `${channels[index]} ${valueAt(index)}`).join(", ");
  const key = [keyItem("series-0", "mean"), keyItem("series-0 wide-swatch", "± standard deviation")];
  const which = pages > 1 ? `${indices.length} of ${count(channels.length)} channels, each` : "Each channel";
  return [`${which} in its own units`, [...key, html("span", { class: "unseen" }, spoken)]];
}

function frameOfPoints() {
  const times = points.map(middle);
  const steps = times.slice(1).map((time, at) => time - times[at]);
  const usual = steps.toSorted((a, b) => a - b)[Math.floor(steps.length / 2)];
  return {
    times,
    time: timeAxis(...cover(points)),
    top: judged.reference ? SCORE_LANE : 0,
    breaksBefore: (at) => points[at].span[0] - points[at - 1].span[1] > BREAK * usual,
  };
}

function scoreText(interval) {
  if (!interval) return "–";
  return interval.score === null ? "unknown" : number(interval.score, 3);
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  narrow.hidden = !pinned() || brush.ends.length > 0;
  marker.hidden = !pinned();
  setText(marker, brush.ends.length ? "Reference to here" : "Reference from here");
  byId("pager").hidden = !points.length || choice.series !== "channels";
  if (!points.length) {
    readout.replaceChildren();
    drawBlank(node, blank);
    return;
  }
  const pointed = points[pointer.place?.[1]];
  const worst = pointed ? worstIn(judged.intervals, pointed.span) : judged.intervals.findLast(({ score }) => score);
  const plot = choice.series === "channels" ? plotChannels : plotLines;
  const [meaning, key] = plot(frameOfPoints(), pointed, worst);
  if (judged.reference) drawVerdicts(node, axes, judged, scoreText(worst));
  node.prepend(...judged.erasures.flatMap(({ since, until }) => stretch(axes, [since, until], "erased", "")));
  if (pointed) node.append(markAt({ ...axes, top: 0 }, middle(pointed)));

  const whose = judged.scores?.sensor && !choice.sensor ? `, and the score of ${judged.scores.sensor}` : "";
  let lines = [[pointed ? `${period(pointed.span)}, ${counted(pointed.n, "row")}` : meaning + whose], key];
  if (brush.ends.length) {
    const picking = cover([brush.ends[0], brush.ends[1] ?? pointed ?? brush.ends[0]]);
    node.prepend(...stretch(axes, picking, "reference picking", ""));
    lines = [[period(picking)], [brush.ends[1] ? "Let go to make this the reference." : "Pick its other end."]];
  } else if (pointed && worst?.causes.length) {
    const cause = html("span", { class: `cause ${worst.state}` }, firstCause(worst.causes));
    lines[1] = choice.series === "channels" ? [cause, key.at(-1)] : [...key, cause];
  }
  readout.replaceChildren(...lines.map((parts) => html("span", { class: "line" }, ...parts)));
}

export function showHistory(history, estimate, judgement, whyBlank) {
  const before = pinned();
  points = history?.points ?? [];
  if (String(history?.channels) !== String(channels)) page = 0;
  channels = history?.channels ?? [];
  matrixName = estimate && covarianceName(estimate);
  judged = judgement;
  blank = whyBlank;
  // The pin stays with its time while points come and go.
  pointer.pinned = before && points.length ? [0, nearest(points, (point) => middle(point) - middle(before))] : null;
  if (!points.length) brush.ends = [];
  const lanes = choice.series === "channels" ? Math.min(channels.length, LANES_ALONE) : 0;
  node.parentNode.style.setProperty("--wanted", `${SCORE_LANE + 20 + (LEAST_LANE + 4) * Math.max(lanes, 5)}px`);
  byId("series").value = choice.series;
  byId("channel").hidden = choice.series !== "variance" || !channels.length;
  byId("history-log-field").hidden = choice.series === "channels";
  setOptions(byId("channel"), channels.map((name) => [name, name]), channels[channel()]);
  draw();
}

for (const name of ["series", "channel"]) {
  byId(name).addEventListener("change", ({ target }) => choose({ [name]: target.value }, { replace: true }));
}
for (const [id, step] of [["page-back", -1], ["page-on", 1]]) {
  byId(id).addEventListener("click", () => {
    page += step;
    draw();
  });
}
narrow.addEventListener("click", () => {
  const chosen = pinnedPeriod();
  pointer.clear();
  choosePeriod(chosen);
});
marker.addEventListener("click", () => brush.mark(pinned()));
node.addEventListener("keydown", ({ key }) => {
  if (key !== "Enter" || !pinned()) return;
  brush.mark(pinned());
  byId("spoken").textContent = brush.ends.length ? readout.innerText : "The reference is set.";
});
bindLog(byId("history-log"), "history");
onResize(node.parentNode, draw);
