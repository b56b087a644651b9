// The front view: every stream and every sensor, the worst first.

import { linkToStream } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { count, counted, firstCause, inZone } from "../format.js";
import { BannerList } from "../views/dismissing.js";
import { onZone } from "../zone.js";
import { SteadyOrder } from "./order.js";
import { STATES, STATE_NAMES, byName, isWrong, lastContact, shortScore, standingOf, worstFirst } from "./standing.js";

const ROWS_AT_A_TIME = 100;

const [filter, more, body] = ["front-filter", "front-more", "front-rows"].map(byId);
const order = new SteadyOrder(body, ({ key }) => key);
const banners = new BannerList(byId("front-banners"));

let overview = null;
let rows = [];
let chosenState = null;
let room = ROWS_AT_A_TIME;
/** The keys of the rows that were found. While the list is held, one that no longer matches stays. */
let matched = new Set();

/** Whether a stream's state is only that of one of its sensors, so that it isn't counted twice. */
function repeats(whole, part) {
  if (!whole.causes.length) return whole.state === part.state;
  return whole.state === part.state && part.causes.length > 0 && whole.causes[0].endsWith(part.causes[0]);
}

function rowsOfStream(stream, sensors, isMuted) {
  const row = (listed, sensor) => ({
    ...standingOf(listed, overview.now),
    key: JSON.stringify([stream.stream, sensor]),
    stream: stream.stream,
    sensor,
    // An array's sensors have no charts of their own.
    opens: stream.kind === "pooled" ? sensor : "",
    contact: lastContact(listed, overview.now),
    remark: [!stream.state && "not watched", isMuted && "muted"].filter(Boolean).join(" · "),
    words: `${stream.stream} ${sensor}`,
  });
  const whole = row(stream, "");
  const parts = sensors.map((sensor) => row(sensor, sensor.sensor));
  if (parts.length === 1) {
    const [only] = parts;
    return [{ ...whole, ...(only.state === "retired" && standingOf(sensors[0], overview.now)), words: only.words }];
  }
  const isSummary = parts.some((part) => repeats(whole, part));
  if (!isSummary) return [whole, ...parts];
  const alike = parts.filter(({ state }) => state === whole.state).length;
  const share = `${count(alike)} of ${counted(parts.length, "sensor")} ${STATE_NAMES[whole.state].toLowerCase()}`;
  return [{ ...whole, isSummary, causes: [share] }, ...parts];
}

function allRows() {
  const sensors = new Map(overview.streams.map(({ stream }) => [stream, []]));
  for (const sensor of overview.sensors) sensors.get(sensor.stream)?.push(sensor);
  const muted = new Set(overview.muted);
  return overview.streams
    .flatMap((stream) => rowsOfStream(stream, sensors.get(stream.stream), muted.has(stream.stream)))
    .sort((a, b) => worstFirst(a, b) || byName(a.stream, b.stream) || byName(a.sensor, b.sensor));
}

function createRow({ stream, sensor }) {
  const names = sensor
    ? [html("bdi", { class: "muted" }, stream), html("span", { class: "muted" }, " / "), html("bdi", {}, sensor)]
    : [html("bdi", {}, stream)];
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, html("a", {}, ...names), html("small")),
    html("td", { class: "state" }, html("i", { class: "dot" }), html("span")),
    ...["score", "cause", "contact"].map((kind) => html("td", { class: kind })),
  );
}

function updateRow(node, row) {
  const [name, state, score, cause, contact] = node.cells;
  node.dataset.state = row.state;
  name.firstChild.href = linkToStream(row.stream, row.opens);
  setText(name.lastChild, row.remark);
  setText(state.lastChild, STATE_NAMES[row.state]);
  setText(score, row.score === null ? "" : shortScore(row.score));
  setText(cause, row.causes.length ? firstCause(row.causes) : "");
  cause.title = row.causes.map(inZone).join("\n");
  setText(contact, row.contact);
}

function createChip([state]) {
  const chip = html("button", { type: "button", "data-state": state }, html("i", { class: "dot" }), html("span"));
  chip.addEventListener("click", () => {
    chosenState = chosenState === state ? null : state;
    startOver();
  });
  return chip;
}

function drawCounts() {
  const own = rows.filter(({ isSummary }) => !isSummary);
  const counts = STATES.map((state) => [state, own.filter((row) => row.state === state).length]);
  const present = counts.filter(([state, number]) => number || state === chosenState);
  reconcile(byId("front-counts"), present, ([state]) => state, createChip, (chip, [state, number]) => {
    chip.setAttribute("aria-pressed", state === chosenState);
    setText(chip.lastChild, `${count(number)} ${STATE_NAMES[state].toLowerCase()}`);
  });
  const wrong = own.filter(({ state }) => isWrong(state)).length;
  const totals = `${counted(overview.streams.length, "stream")} · ${counted(overview.sensors.length, "sensor")}`;
  setText(byId("front-totals"), totals);
  document.title = wrong ? `(${count(wrong)}) dibit` : "dibit";
}

function draw() {
  const wanted = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = (row) => {
    if (chosenState && (row.state !== chosenState || row.isSummary)) return false;
    const text = `${row.words} ${row.causes.join(" ")}`.toLowerCase();
    return wanted.every((word) => text.includes(word));
  };
  const found = order.arrange(rows.filter((row) => matches(row) || (order.isHeld && matched.has(row.key))));
  matched = new Set(found.map(({ key }) => key));
  reconcile(body, found.slice(0, room), ({ key }) => key, createRow, updateRow);
  showText(more, found.length > room && `Show more (${count(found.length - room)} left)`);
  byId("front-none").hidden = found.length > 0;
  drawCounts();
  banners.show("", overview.warnings.map((text, index) => ({ key: `warning ${index}`, text })));
}

function startOver() {
  room = ROWS_AT_A_TIME;
  order.release();
  draw();
}

/** `next` is the overview route's answer, or null while another view is on show. */
export function showFront(next) {
  byId("front").hidden = !next?.streams.length;
  if (!next) order.release();
  if (next === overview) return;
  overview = next;
  if (!overview) return;
  rows = allRows();
  draw();
}

onZone(() => overview && draw());
filter.addEventListener("input", startOver);
more.addEventListener("click", () => {
  room += ROWS_AT_A_TIME;
  draw();
});
// The name is the link, for keyboards and new tabs. The rest of its row is a larger target.
body.addEventListener("click", ({ target }) => {
  if (!target.closest("a") && getSelection().isCollapsed) target.closest("tr")?.querySelector("a").click();
});
