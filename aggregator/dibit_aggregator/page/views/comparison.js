// The matrix of the reference, the matrix of the rows that are compared with it, and their difference.

import { covarianceName } from "../charts/cell.js";
import { choice, isLog } from "../choice.js";
import { colourScale, darkTheme } from "../charts/colours.js";
import { byId, html, onResize, setText, showText } from "../dom.js";
import { counted, fixed, number, period } from "../format.js";
import { arrange, drawLabels } from "../charts/labels.js";
import { Pointer, clamp } from "../charts/pointer.js";
import { drawLegend, drawTiles, picture, placeCursor } from "../charts/tiles.js";
import { showsLocalTime } from "../zone.js";

// The difference's colours span at least this share of the matrices' range, so that chance stays pale.
const LEAST_RANGE = 0.25;
const TALLEST = 400;

const [card, readout] = ["comparison", "comparison-readout"].map(byId);
const figures = [...card.querySelectorAll("figure")].map((figure) => {
  const parts = ["b", "small", ".map", "svg", "canvas", ".cursor", ".legend"].map((part) => figure.querySelector(part));
  const [title, detail, map, labels, canvas, cursor, key] = parts;
  return { title, detail, map, labels, canvas, cursor, key };
});

let estimates = [];
let pictures = [];
let painted = [];
let largest = null;
let layout;

const size = () => pictures[0]?.matrix.length ?? 0;

const pointer = new Pointer(figures.map(({ canvas }) => canvas), {
  readout,
  size: () => [size(), size()],
  locate: (x, y) => [y, x].map((at) => clamp(Math.floor(at / layout.cell), 0, size() - 1)),
  changed: drawPointed,
});

function paint() {
  const [before, after] = estimates.map((estimate) => estimate[choice.view]);
  let most = 0;
  largest = null;
  const difference = after.map((values, row) =>
    values.map((value, column) => {
      const change = value === null || before[row][column] === null ? null : value - before[row][column];
      if (Math.abs(change) > most) {
        most = Math.abs(change);
        largest = [row, column];
      }
      return change;
    }),
  );
  const log = choice.view === "covariance" && isLog("map");
  const shared = colourScale([before, after], choice.view === "correlation" ? { limit: 1 } : { log });
  const own = colourScale([difference], { limit: LEAST_RANGE * shared.valueAt(1), log, knee: shared.knee });
  pictures = [picture(before, shared), picture(after, shared), picture(difference, own)];
  figures.forEach(({ key }, index) => drawLegend(key, pictures[index].scale));
}

function drawPointed() {
  const place = pointer.place ?? largest;
  for (const { cursor } of figures) placeCursor(cursor, place, layout);
  if (!place) return readout.replaceChildren("No entry differs.");
  const [row, column] = place;
  const show = (value) => (value !== null && choice.view === "correlation" ? fixed(value, 3) : number(value));
  const [before, after, change] = pictures.map(({ matrix }) => html("b", {}, show(matrix[row][column])));
  const [first, second] = place.map((at) => html("bdi", {}, estimates[0].channels[at]));
  const lead = pointer.place ? "" : "The largest difference is in ";
  readout.replaceChildren(lead, first, " × ", second, ": from ", before, " to ", after, ", by ", change);
}

function draw() {
  const width = figures[0].map.clientWidth;
  if (!width || !size()) return;
  layout = arrange(estimates[0].channels, size(), width, TALLEST);
  figures.forEach(({ map, labels, canvas }, index) => {
    map.style.height = `${layout.height}px`;
    drawLabels(labels, estimates[0].channels, [0, 0], size(), layout);
    drawTiles(canvas, pictures[index], layout, { view: choice.view, corner: [0, 0], shown: size() });
  });
  drawPointed();
}

function obstacle(parts) {
  const problem = parts.find((part) => part.problem)?.problem;
  if (problem) return problem.message || "The aggregator is unreachable.";
  if (parts.some(({ answer }) => answer?.n === 0)) {
    return parts[0].answer?.n === 0 ? "The reference has no rows." : "There are no rows to compare with it.";
  }
  return null;
}

/** `parts` are the {question, answer, problem} for the reference and for the rows that are compared with it. */
export function showComparison(reference, ...parts) {
  const answers = parts.map(({ answer }) => answer);
  const why = obstacle(parts);
  // A stream can gain a channel between the two answers.
  const ready = !why && answers.every((answer) => answer && answer.channels.length === answers[0].channels.length);
  card.hidden = !reference;
  card.setAttribute("aria-busy", !ready && !why);
  if (ready) {
    estimates = answers;
    parts.forEach(({ question }, at) => setText(figures[at].title, question.title));
  } else if (why || !reference) {
    estimates = [];
    pictures = [];
    painted = [];
  }
  showText(byId("comparison-blank"), !estimates.length && (why ?? "Loading…"));
  byId("trio").hidden = readout.hidden = !estimates.length;
  if (!estimates.length) return pointer.clear();

  const wanted = [...estimates, choice.view, isLog("map"), darkTheme.matches, showsLocalTime()];
  if (wanted.every((each, index) => each === painted[index])) return;
  painted = wanted;
  const matrix = choice.view === "correlation" ? "correlation" : covarianceName(estimates[0]);
  setText(byId("comparison-title"), `The ${matrix} beside the reference's`);
  estimates.forEach(({ span: ends, n }, at) => setText(figures[at].detail, `${period(ends)}, ${counted(n, "row")}`));
  paint();
  draw();
}

darkTheme.addEventListener("change", () => {
  if (estimates.length) paint();
  draw();
});
onResize(figures[0].map, draw);
