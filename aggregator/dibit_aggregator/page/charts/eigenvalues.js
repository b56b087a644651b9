// The eigenvalues, largest first.

import { covarianceName } from "./cell.js";
import { bindLog, isLog } from "../choice.js";
import { byId, html, onResize, setText, svg } from "../dom.js";
import { number, percent } from "../format.js";
import { drawAxes, drawBlank, markAt, multiples, roundStep } from "./plot.js";
import { Pointer } from "./pointer.js";

// Beyond this many, the axis is logarithmic, or the few that matter would be squeezed into its first pixels.
const MOST_EVENLY_SPACED = 64;

const [node, readout] = ["eigenvalues", "eigenvalues-readout"].map(byId);

let components = null;
let blank = "";
let axes;

const size = () => components?.variances.length ?? 0;
const isEven = () => size() <= MOST_EVENLY_SPACED;
/** Where a component's column begins on the horizontal axis. */
const edge = (index) => (isEven() ? index : Math.log(index + 1));
const centre = (index) => (edge(index) + edge(index + 1)) / 2;

const pointer = new Pointer(node, {
  readout,
  size: () => [1, size()],
  locate: (x) => [0, Math.max(components.variances.findLastIndex((_, index) => axes.x(edge(index)) <= x), 0)],
  changed: draw,
});

function describe(index) {
  const { variances, explained, effective_rank: rank } = components;
  return [
    html("span", { class: "item" }, "Effective rank ", html("b", { id: "rank" }, number(rank, 3)), ` of ${size()}`),
    html("br"),
    `Eigenvalue ${index + 1} is `,
    html("b", { id: "eigenvalue" }, number(variances[index])),
    explained[index] === null ? "" : `, ${percent(explained[index])} of the variance`,
  ];
}

function ticks(width) {
  const step = roundStep(Math.max((size() * 28) / width, 1));
  const places = isEven()
    ? [...(step > 2 ? [1] : []), ...multiples(step, 1, size())]
    : [1, 3, 10, 30, 100, 300, 1000, 3000, 10000].filter((place) => place <= size());
  return places.map((place) => [centre(place - 1), String(place)]);
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  if (!size()) {
    readout.replaceChildren();
    drawBlank(node, blank);
    return;
  }
  const values = components.variances;
  axes = drawAxes(node, { from: edge(0), to: edge(size()), ticks, values, log: isLog("spectrum") });
  const columns = values.map((value, index) => {
    const [left, right, top] = [axes.x(edge(index)), axes.x(edge(index + 1)), axes.y(value)];
    // Thin columns touch, as gaps of less than a pixel would show as stripes.
    const width = right - left < 4 ? right - left : Math.min(0.75 * (right - left), 56);
    return top === null ? "" : `M${(left + right - width) / 2},${axes.bottom}V${top}h${width}V${axes.bottom}z`;
  });
  node.append(svg("path", { class: "column series-0", d: columns.join("") }));
  if (pointer.place) node.append(markAt(axes, centre(pointer.place[1])));
  readout.replaceChildren(html("span", {}, ...describe(pointer.place?.[1] ?? 0)));
}

/** `standardized` says whether the estimate's components are those of the correlation. */
export function showEigenvalues(estimate, standardized, whyBlank) {
  components = estimate?.components;
  blank = estimate ? "Undefined for these rows" : whyBlank;
  const matrix = estimate && (standardized ? "correlation" : covarianceName(estimate));
  setText(byId("eigenvalues-title"), matrix ? `Eigenvalues of the ${matrix}` : "Eigenvalues");
  if (!estimate) pointer.clear();
  draw();
}

bindLog(byId("eigenvalues-log"), "spectrum");
onResize(node.parentNode, draw);
