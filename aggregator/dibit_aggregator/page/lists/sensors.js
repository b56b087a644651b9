// The table of a stream's sensors, the worst first: by its watches, and then among their peers.

import { choice, linkToSensor } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { bytes, count, counted, firstCause, fixed, inZone, listing, period } from "../format.js";
import { onZone } from "../zone.js";
import { SteadyOrder } from "./order.js";
import { STATE_NAMES, byName, isWrong, lastContact, presence, shortScore, standingOf, worstFirst } from "./standing.js";

const FIRST_ROWS = 12;

const [card, body, filter, more] = ["fleet", "sensors", "sensor-filter", "more-sensors"].map(byId);
const order = new SteadyOrder(body, ({ sensor }) => sensor);

let fleet = null;
let peers = {};
let isPooled = false;
let drawnFor = null;
let rows = [];
let showsAll = false;

/** Those that alarm, then the odd ones, then the rest, and last the retired. */
function groupOf({ standing, peer }) {
  if (isWrong(standing.state)) return 0;
  if (standing.state === "retired") return 3;
  return peer?.alarm ? 1 : 2;
}

function compare(a, b) {
  const group = groupOf(a);
  if (group !== groupOf(b)) return group - groupOf(b);
  const byWatch = a.state || b.state || group === 0 ? worstFirst(a.standing, b.standing) : 0;
  const byPeers = (b.peer?.score ?? -1) - (a.peer?.score ?? -1);
  return (group === 1 ? byPeers : byWatch || byPeers) || byName(a.sensor, b.sensor);
}

function sortedRows() {
  const ranked = (peers.answer?.sensors ?? []).map((peer, index) => [peer.sensor, { ...peer, place: index + 1 }]);
  const places = new Map(ranked);
  return (fleet?.sensors ?? [])
    .map((sensor) => ({ ...sensor, standing: standingOf(sensor, fleet.now), peer: places.get(sensor.sensor) }))
    .sort(compare);
}

function createRow({ sensor }) {
  const link = html("a", {}, html("bdi", {}, sensor));
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, html("i", { class: "dot" }), link, html("small")),
    ...["watch", "peers"].map((kind) => html("td", { class: kind }, html("b"), html("span"))),
    ...["contact", "traffic", "traffic", "wide", "wide", "wide"].map((kind) => html("td", { class: kind })),
  );
}

function showVerdict(cell, state, words, { score, causes }) {
  cell.dataset.state = state;
  cell.classList.toggle("wrong", isWrong(state));
  setText(cell.firstChild, [...words, score !== null && `score ${shortScore(score)}`].filter(Boolean).join(" · "));
  setText(cell.lastChild, causes.length ? firstCause(causes) : "");
  cell.title = causes.map(inZone).join("\n");
}

function showVerdicts([watchCell, peersCell], sensor) {
  const nothing = ["unknown", [], { score: null, causes: [] }];
  const { state, retired, peer } = sensor;
  showVerdict(watchCell, ...(state && !retired ? [state, [STATE_NAMES[state]], sensor] : nothing));
  if (!peer) return showVerdict(peersCell, ...nothing);
  const word = { odd: "Odd", ordinary: "Ordinary", unknown: "Unknown" }[peer.state];
  const place = peer.score !== null && `${count(peer.place)} of ${count(peers.answer.sensors.length)}`;
  showVerdict(peersCell, peer.alarm ? "changed" : "healthy", [word, place], peer);
}

function updateRow(row, sensor) {
  const [name, watchCell, peersCell, ...figures] = row.cells;
  const heard = presence(sensor, fleet.now);
  row.dataset.state = sensor.standing.state;
  row.setAttribute("aria-current", sensor.sensor === choice.sensor);
  if (isPooled) name.querySelector("a").href = linkToSensor(sensor.sensor);
  const details = [
    heard !== "live" && heard,
    sensor.skipped_rows && `${counted(sensor.skipped_rows, "row")} skipped`,
    sensor.erased_rows && `${counted(sensor.erased_rows, "row")} erased`,
    sensor.channels && listing(sensor.channels, 4),
  ];
  setText(name.lastChild, details.filter(Boolean).join(" · "));
  showVerdicts([watchCell, peersCell], sensor);
  const texts = [
    lastContact(sensor, fleet.now),
    count(sensor.rows),
    ...[sensor.bits_per_entry, sensor.wire_bits_per_entry].map((bits) => (bits ? fixed(bits, 2) : "–")),
    bytes(sensor.bytes),
    count(sensor.runs),
  ];
  texts.forEach((text, index) => setText(figures[index], text));
}

function aboutPeers({ question, answer, problem }) {
  if (!answer) return problem && inZone(problem.message);
  const why = question.isSinceAlert ? ", since the newest alert began" : "";
  const covered = answer.span ? [`Peers are compared over ${period(answer.span)}${why}.`] : [];
  return [...covered, ...answer.warnings.map(inZone)].join(" ");
}

function draw() {
  filter.hidden = rows.length <= FIRST_ROWS;
  const wanted = filter.hidden ? "" : filter.value.toLowerCase();
  const found = order.arrange(rows.filter(({ sensor }) => sensor.toLowerCase().includes(wanted)));
  reconcile(body, showsAll ? found : found.slice(0, FIRST_ROWS), ({ sensor }) => sensor, createRow, updateRow);
  card.classList.toggle("has-watch", rows.some(({ state }) => state));
  card.classList.toggle("has-peers", Boolean(peers.answer));
  const share = (word, test) => rows.some(test) && `${count(rows.filter(test).length)} ${word}`;
  const counts = [
    `${count(rows.length)} in all`,
    ...["changed", "silent", "retired"].map((state) => share(state, ({ standing }) => standing.state === state)),
    share("odd", ({ peer }) => peer?.alarm),
    wanted && `${count(found.length)} found`,
  ];
  setText(byId("sensor-count"), fleet ? counts.filter(Boolean).join(" · ") : "");
  showText(byId("peers-note"), aboutPeers(peers));
  more.hidden = found.length <= FIRST_ROWS;
  setText(more, showsAll ? "Show fewer" : `Show all ${count(found.length)}`);
}

/** `next` is the sensors route's answer, or null between streams. `compared` is the peers' {answer, problem}. */
export function showSensors(stream, next, compared) {
  const isSame = compared.answer === peers.answer && compared.problem === peers.problem;
  if (next === fleet && isSame && location.hash === drawnFor) return;
  fleet = next;
  peers = compared;
  drawnFor = location.hash;
  isPooled = stream?.kind === "pooled";
  if (!fleet) {
    filter.value = "";
    showsAll = false;
    order.release();
  }
  rows = sortedRows();
  draw();
}

filter.addEventListener("input", () => {
  order.release();
  draw();
});
more.addEventListener("click", () => {
  showsAll = !showsAll;
  draw();
});
// The sensor's charts are above.
body.addEventListener("click", ({ target }) => target.closest("a[href]") && scrollTo(0, 0));
onZone(draw);
