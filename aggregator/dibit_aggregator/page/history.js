// The window, cut into stretches of time with one point for each.

import { covarianceName } from "./cell.js";
import { bindLog, choice, choose, isLog } from "./choice.js";
import { byId, html, onResize, setOptions, svg } from "./dom.js";
import { count, counted, number, span } from "./format.js";
import { chooseSpan } from "./picker.js";
import { drawAxes, drawBlank, timeTicks } from "./plot.js";
import { Pointer } from "./pointer.js";

// A line isn't drawn across a silence this many times as long as the usual step between points.
const BREAK = 4;

const [node, readout, narrow] = ["history", "history-readout", "narrow"].map(byId);

let points = [];
let channels = [];
let matrixName = "";
let blank = "";
let axes;

const middle = ({ span: [earliest, latest] }) => (earliest + latest) / 2;
const channel = () => Math.max(channels.indexOf(choice.channel), 0);

function nearest(distanceOf) {
  const distances = points.map((point) => Math.abs(distanceOf(point)));
  return [0, distances.indexOf(Math.min(...distances))];
}

const pointer = new Pointer(node, {
  readout,
  size: () => [1, points.length],
  locate: (x) => nearest((point) => axes.x(middle(point)) - x),
  changed: draw,
});

/** What the chosen series means, and its lines as [name, value of a point]. */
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

function drawLine(valueOf, index) {
  const steps = points.slice(1).map((point, at) => middle(point) - middle(points[at]));
  const usual = steps.toSorted((a, b) => a - b)[Math.floor(steps.length / 2)];
  const heights = points.map((point) => axes.y(valueOf(point)));
  const joined = (at) =>
    at > 0 && at < points.length && heights[at - 1] !== null && heights[at] !== null &&
    points[at].span[0] - points[at - 1].span[1] <= BREAK * usual;
  let path = "";
  points.forEach((point, at) => {
    const [cx, cy] = [axes.x(middle(point)), heights[at]];
    if (cy === null) return;
    path += `${joined(at) ? "L" : "M"}${cx},${cy}`;
    const pointed = at === pointer.place?.[1];
    if (pointed || points.length <= 20 || !(joined(at) || joined(at + 1))) {
      node.append(svg("circle", { class: `point series-${index}`, cx, cy, r: pointed ? 4 : 2.5 }));
    }
  });
  node.append(svg("path", { class: `trace series-${index}`, d: path }));
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  narrow.hidden = !points[pointer.pinned?.[1]];
  if (!points.length) {
    readout.replaceChildren();
    drawBlank(node, blank);
    return;
  }
  const [meaning, lines] = series();
  const earliest = Math.min(...points.map((point) => point.span[0]));
  const latest = Math.max(...points.map((point) => point.span[1]));
  // Ticks are whole seconds, and at least one must fit.
  const margin = Math.max(1 - (latest - earliest) / 2, 0);
  const [from, to] = [earliest - margin, latest + margin];
  const values = lines.flatMap(([, valueOf]) => points.map(valueOf));
  const ticks = (width) => timeTicks(from, to, width / 75);
  axes = drawAxes(node, { from, to, values, ticks, log: isLog("history") });
  lines.forEach(([, valueOf], index) => drawLine(valueOf, index));

  const pointed = points[pointer.place?.[1]];
  if (pointed) axes.mark(middle(pointed));
  const show = choice.series === "rows" ? count : number;
  const items = lines.map(([name, valueOf], index) => {
    const value = pointed ? [" ", html("b", {}, show(valueOf(pointed)))] : [];
    const swatch = html("i", { class: `swatch series-${index}` });
    return html("span", { class: "item" }, swatch, html("bdi", {}, name), ...value);
  });
  const caption = pointed ? `${span(pointed.span)}, ${counted(pointed.n, "row")}` : meaning;
  readout.replaceChildren(caption, html("br"), ...items);
}

export function showHistory(history, estimate, whyBlank) {
  const pinned = points[pointer.pinned?.[1]];
  points = history?.points ?? [];
  channels = history?.channels ?? [];
  matrixName = estimate && covarianceName(estimate);
  blank = whyBlank;
  // The pin stays with its time while points come and go.
  pointer.pinned = pinned && points.length ? nearest((point) => middle(point) - middle(pinned)) : null;
  byId("series").value = choice.series;
  byId("channel").hidden = choice.series !== "variance" || !channels.length;
  setOptions(byId("channel"), channels.map((name) => [name, name]), channels[channel()]);
  draw();
}

for (const name of ["series", "channel"]) {
  byId(name).addEventListener("change", ({ target }) => choose({ [name]: target.value }, { replace: true }));
}
narrow.addEventListener("click", () => {
  const chosen = points[pointer.pinned[1]].span;
  pointer.clear();
  chooseSpan(chosen);
});
bindLog(byId("history-log"), "history");
onResize(node.parentNode, draw);
