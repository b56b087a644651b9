// The shape of the mode that is picked: how far each channel moves, and with or against the others.

import { choice, choose } from "../choice.js";
import { byId, html, keyItem, onResize, setOptions, svg } from "../dom.js";
import { degrees, fixed, number } from "../format.js";
import { frequencyText } from "../charts/frequency.js";
import { shortNames, widthOf } from "../charts/names.js";
import { drawAxes, drawBlank, extent, linePath, markAt } from "../charts/plot.js";
import { Pointer, clamp } from "../charts/pointer.js";
import { chosenPeak } from "../questions.js";
import { choosePeak } from "./spectrum.js";

// Channels whose spreads differ by more than this are taken to be in unlike units.
const ALIKE = 10;
// Above this, a shape has a part out of phase that is worth a line of its own.
const OUT_OF_PHASE = 0.15;
const MOST_DOTTED = 64;

const [node, readout, menu, units] = ["shape", "shape-readout", "mode", "units"].map(byId);

let spectrum = null;
let blank = "";
/** [real, imaginary] for each channel, or null for one that has no part in it. */
let shape = [];
let axes;

const pointer = new Pointer(node, {
  readout,
  size: () => [1, shape.length],
  locate: (x) => [0, clamp(Math.round((x - axes.x(0)) / (axes.x(1) - axes.x(0))), 0, shape.length - 1)],
  changed: draw,
});

const partsOf = (peak, kind) =>
  peak[`${kind}_real`].map((real, index) => (real === null ? null : [real, peak[`${kind}_imag`][index]]));

function suitedUnits(peak) {
  const [own, standardized] = ["shape", "standardized"].map((kind) => partsOf(peak, kind));
  const spreads = own.map((parts, at) => (parts && Math.hypot(...parts) / Math.hypot(...standardized[at])) || null);
  const [least, greatest] = extent(spreads) ?? [1, 1];
  return greatest <= ALIKE * least ? "shape" : "standardized";
}

function ticks(width) {
  const { channels } = spectrum;
  const wanted = Math.min(widthOf(channels.toSorted((a, b) => b.length - a.length)[0], 11), 64) + 8;
  const stride = Math.ceil((wanted * channels.length) / width);
  const names = shortNames(channels, 11, (stride * width) / channels.length - 6);
  return names.map((name, index) => [index, name]).filter(([index]) => index % stride === Math.floor((stride - 1) / 2));
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  if (!shape.length) {
    readout.replaceChildren();
    drawBlank(node, spectrum ? "No peak stands clear" : blank);
    return;
  }
  axes = drawAxes(node, { from: -0.5, to: shape.length - 0.5, ticks, levels: [-1, 0, 1] });
  const xs = shape.map((_, index) => axes.x(index));
  const twisted = shape.some((parts) => Math.abs(parts?.[1]) > OUT_OF_PHASE);
  const lines = ["in phase", ...(twisted ? ["a quarter cycle ahead"] : [])];
  lines.forEach((_, part) => {
    const ys = shape.map((parts) => axes.y(parts?.[part] ?? null));
    const stems = xs.map((x, at) => (ys[at] === null || part ? "" : `M${x},${axes.y(0)}V${ys[at]}`));
    node.append(
      svg("path", { class: "stems series-0", d: stems.join("") }),
      svg("path", { class: `trace series-${part}`, d: linePath(xs, ys) }),
    );
    ys.forEach((cy, at) => {
      if (cy === null || shape.length > MOST_DOTTED) return;
      node.append(svg("circle", { class: `point series-${part}`, cx: xs[at], cy, r: 3.5 }));
    });
  });

  const index = pointer.place?.[1];
  let caption = [`The largest is 1. The peak stands ${fixed(chosenPeak(spectrum).prominence, 0)} dB clear.`];
  if (pointer.place) {
    node.append(markAt(axes, index));
    const [real, imaginary] = shape[index] ?? [];
    const [size, phase] = [Math.hypot(real, imaginary), Math.atan2(imaginary, real)];
    const values = [" moves by ", html("b", {}, number(size || 0, 3)), " at ", html("b", {}, degrees(phase || 0))];
    caption = [html("bdi", {}, spectrum.channels[index]), ...(shape[index] ? values : [" has no spectrum"])];
  }
  const key = lines.map((name, part) => keyItem(`series-${part}`, name));
  readout.replaceChildren(html("span", { class: "line" }, ...caption), html("span", { class: "line" }, ...key));
}

export function showMode(next, whyBlank) {
  spectrum = next;
  blank = whyBlank;
  const peak = chosenPeak(spectrum);
  menu.hidden = units.hidden = !peak;
  const before = shape;
  shape = [];
  if (peak) {
    units.value = choice.units || suitedUnits(peak);
    shape = partsOf(peak, units.value);
    // Where two channels move equally far against each other, either may be the 1, and the shape would flicker.
    const dot = (a, b) => a.reduce((sum, parts, at) => sum + (parts?.[0] ?? 0) * (b[at]?.[0] ?? 0), 0);
    if (dot(shape, before) < -0.9 * Math.sqrt(dot(shape, shape) * dot(before, before))) {
      shape = shape.map((parts) => parts?.map((part) => -part) ?? null);
    }
    const options = spectrum.peaks.map(({ frequency }, at) => [String(at), frequencyText(spectrum, frequency)]);
    setOptions(menu, options, String(spectrum.peaks.indexOf(peak)));
  }
  draw();
}

menu.addEventListener("change", () => choosePeak(spectrum.peaks[menu.value]));
units.addEventListener("change", () => choose({ units: units.value }, { replace: true }));
onResize(node.parentNode, draw);
