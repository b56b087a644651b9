// Coherence and phase between two channels, and the delay that they imply.

import { choose } from "../choice.js";
import { byId, html, keyItem, onResize, setOptions, svg } from "../dom.js";
import { degrees, fixed, withError } from "../format.js";
import { frequencyAxis, frequencyText } from "../charts/frequency.js";
import { drawAxes, drawBlank, linePath, markAt } from "../charts/plot.js";
import { Pointer } from "../charts/pointer.js";
import { chosenPair, chosenPeak } from "../questions.js";

// Below this coherence a phase is mostly chance, and is drawn faintly.
const COHERENT = 0.5;
const LEFT = 46;

const [node, upper, lower, readout] = ["pair", "coherence", "phase", "pair-readout"].map(byId);
const menus = ["a", "b"].map((name) => byId(`pair-${name}`));

let pair = null;
let peak = null;
let blank = "";
let axes, axis;

const pointer = new Pointer(node, {
  readout,
  size: () => [1, pair?.frequencies.length ?? 0],
  locate: (x) => [0, axis.binAt(axes, x)],
  changed: draw,
});

function aboutDelay() {
  const { seconds, standard_error: error, warnings } = pair.delay;
  if (seconds === null || warnings.length) return [html("span", { title: warnings.join(" ") }, "No clear delay")];
  const size = Math.max(Math.abs(seconds), error ?? 0);
  const units = pair.sample_rate ? [["s", 1], ["ms", 1e-3], ["µs", 1e-6], ["ns", 1e-9]] : [["rows", 1]];
  const [unit, length] = units.find(([, each]) => size >= each) ?? units.at(-1);
  const amount = html("b", { id: "delay" }, withError(Math.abs(seconds) / length, error && error / length));
  const [first, second] = pair.pair.map((name) => html("bdi", {}, name));
  return [second, " is ", amount, ` ${unit} ${seconds < 0 ? "ahead of" : "behind"} `, first];
}

function draw() {
  if (!node.getBoundingClientRect().width) return;
  if (!pair) {
    readout.replaceChildren();
    upper.replaceChildren();
    drawBlank(lower, blank);
    return;
  }
  axis = frequencyAxis(pair);
  const above = drawAxes(upper, { ...axis, ticks: null, levels: [0, 0.5, 1], left: LEFT });
  // Taking the noise off can leave a coherence a little above 1.
  const coherence = pair.coherence.map((value) => value && Math.min(value, 1));
  upper.append(svg("path", { class: "trace curve-0", d: linePath(...axis.pixels(above, coherence)) }));
  axes = drawAxes(lower, { ...axis, levels: [-180, 0, 180], unit: "°", left: LEFT });
  for (const strong of [false, true]) {
    const phases = pair.phase.map((phase, bin) => {
      const isStrong = coherence[bin] >= COHERENT;
      return phase !== null && isStrong === strong ? (180 * phase) / Math.PI : null;
    });
    const d = linePath(...axis.pixels(axes, phases), () => true);
    lower.append(svg("path", { class: `dots series-1${strong ? "" : " faint"}`, d }));
  }

  const bin = pointer.place && axis.has(pointer.place[1]) ? pointer.place[1] : null;
  const marked = bin === null ? peak?.frequency : pair.frequencies[bin];
  if (marked !== undefined) {
    upper.append(markAt(above, axis.place(marked)));
    lower.append(markAt(axes, axis.place(marked)));
  }
  const value = (values, show) => bin !== null && (values[bin] === null ? "undefined" : show(values[bin]));
  readout.replaceChildren(
    html("span", { class: "line" }, ...(bin === null ? aboutDelay() : [frequencyText(pair, marked)])),
    html(
      "span",
      { class: "line" },
      keyItem("curve-0", "coherence", value(pair.coherence, (each) => fixed(each, 3))),
      keyItem("series-1 dot-swatch", `lead of ${pair.pair[1]}`, value(pair.phase, degrees)),
    ),
  );
}

export function showPair(spectrum, { answer, problem }, whyBlank) {
  const chosen = spectrum ? chosenPair(spectrum) : [];
  pair = spectrum && answer?.n ? answer : null;
  peak = chosenPeak(spectrum);
  if (!spectrum) blank = whyBlank;
  else if (chosen[0] === chosen[1]) blank = "This takes two different channels";
  else if (answer) blank = "These two share no segment";
  else blank = problem ? "No estimate" : "Loading…";
  menus.forEach((menu, index) => {
    menu.hidden = !(spectrum?.channels.length > 1);
    setOptions(menu, (spectrum?.channels ?? []).map((name) => [name, name]), chosen[index]);
  });
  draw();
}

for (const menu of menus) {
  menu.addEventListener("change", () => choose({ a: menus[0].value, b: menus[1].value }, { replace: true }));
}
onResize(node, draw);
