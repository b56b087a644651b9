// The singular values of the cross-spectral matrix, with the noise floor and the peaks.

import { bindLog, choose } from "../choice.js";
import { byId, html, keyItem, onResize, svg } from "../dom.js";
import { counted, fixed } from "../format.js";
import { bare, frequencyAxis, frequencyText, unitOf } from "../charts/frequency.js";
import { widthOf } from "../charts/names.js";
import { drawAxes, drawBlank, extent, linePath, markAt, nearest } from "../charts/plot.js";
import { Pointer, clamp } from "../charts/pointer.js";
import { chosenPeak } from "../questions.js";

// Decibels shown below the noise floor. Further down is only what chance left when the noise was taken off.
const BELOW_FLOOR = 10;
// Decibels shown in all, for rows that were sent with next to no noise.
const DEEPEST = 100;
const LABEL_HEIGHT = 13;

const [node, readout] = ["spectrum", "spectrum-readout"].map(byId);

let spectrum = null;
let blank = "";
let axes, axis;

const pointer = new Pointer(node, {
  readout,
  size: () => [1, spectrum?.frequencies.length ?? 0],
  locate: (x) => [0, axis.binAt(axes, x)],
  changed: draw,
});

export const choosePeak = (peak) => choose({ mode: peak.frequency.toPrecision(6) }, { replace: true });

function pickNear(x) {
  if (!spectrum?.peaks.length) return;
  choosePeak(spectrum.peaks[nearest(spectrum.peaks, (peak) => axes.x(axis.place(peak.frequency)) - x)]);
}

/** Labels go to the picked peak and then to the most prominent, each a line higher if its place is taken. */
function drawPeaks(y) {
  const picked = chosenPeak(spectrum);
  const taken = [];
  const rank = (peak) => (peak === picked ? Infinity : peak.prominence);
  for (const peak of spectrum.peaks.toSorted((a, b) => rank(b) - rank(a))) {
    const [cx, cy] = [axes.x(axis.place(peak.frequency)), y(peak.level) ?? axes.bottom];
    const text = bare(spectrum, peak.frequency);
    const half = widthOf(text, 11) / 2 + 3;
    const x = clamp(cx, axes.left + half, axes.right - half);
    const isFree = (at) =>
      at > 8 && taken.every((other) => Math.abs(other.x - x) > other.half + half || Math.abs(other.at - at) >= 12);
    const at = [0, 1, 2].map((lines) => cy - 9 - lines * LABEL_HEIGHT).find(isFree);
    if (at) taken.push({ x, half, at });
    node.append(
      svg(
        "g",
        { class: `peak${peak === picked ? " picked" : ""}` },
        svg("circle", { cx, cy, r: peak === picked ? 5 : 3.5 }),
        ...(at ? [svg("text", { x, y: at, "text-anchor": "middle" }, text)] : []),
      ),
    );
  }
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  const { singular_values: curves = [], noise_floor: floor } = spectrum ?? {};
  const range = extent(curves[0] ?? []);
  axis = spectrum && frequencyAxis(spectrum);
  if (!range) {
    readout.replaceChildren();
    drawBlank(node, spectrum ? "No channel varies" : blank);
    spectrum = null;
    return;
  }
  const [quietest, loudest] = extent(floor) ?? [-Infinity, -Infinity];
  const lowest = Math.max(quietest - BELOW_FLOOR, extent(curves.flat())[0], range[1] - DEEPEST);
  const values = [Math.min(lowest, Math.max(quietest, range[1] - DEEPEST)), Math.max(range[1], loudest)];
  axes = drawAxes(node, { ...axis, values, zero: false, unit: " dB", top: 20 });
  const y = (value) => (value === null || axes.y(value) > axes.bottom ? null : axes.y(value));
  const pixels = (curve) => axis.pixels({ ...axes, y }, curve);
  const [xs, heights] = pixels(floor);
  const ground = xs.map((x, at) => `L${x.toFixed(1)},${(heights[at] ?? axes.bottom).toFixed(1)}`).join("");
  node.append(
    svg("path", { class: "ground", d: `M${axes.left},${axes.bottom}${ground}V${axes.bottom}z` }),
    ...curves.map((curve, at) => svg("path", { class: `trace curve-${at}`, d: linePath(...pixels(curve)) })).reverse(),
    svg("path", { class: "trace floor", d: linePath(xs, heights) }),
  );
  drawPeaks(y);

  const bin = pointer.place && axis.has(pointer.place[1]) ? pointer.place[1] : null;
  if (bin !== null) node.append(markAt(axes, axis.place(spectrum.frequencies[bin])));
  const level = (curve) => bin !== null && (curve[bin] === null ? "none" : `${fixed(curve[bin], 1)} dB`);
  const about = [
    `${counted(spectrum.n, "segment")} of ${counted(spectrum.segment, "row")}`,
    "each channel scaled to power 1",
    !spectrum.sample_rate && `in ${unitOf(spectrum)}`,
  ];
  const caption = bin === null ? about.filter(Boolean).join(", ") : frequencyText(spectrum, spectrum.frequencies[bin]);
  readout.replaceChildren(
    html("span", { class: "line" }, caption),
    html(
      "span",
      { class: "line" },
      ...curves.map((curve, at) => keyItem(`curve-${at}`, ["1st", "2nd", "3rd"][at], level(curve))),
      keyItem("floor", "noise floor", level(floor)),
    ),
  );
}

export function showSpectrum(next, whyBlank) {
  spectrum = next;
  blank = whyBlank;
  if (!spectrum) pointer.clear();
  byId("frequency-log-field").hidden = Boolean(spectrum?.complex);
  draw();
}

node.addEventListener("click", ({ clientX }) => pickNear(clientX - node.getBoundingClientRect().left));
node.addEventListener("keydown", ({ key }) => {
  if (key === "Enter" && pointer.place) pickNear(axes.x(axis.place(spectrum.frequencies[pointer.place[1]])));
});
bindLog(byId("frequency-log"), "frequency");
onResize(node.parentNode, draw);
