// The list of streams beside the chosen one, the worst first, and what stands in for it while there are none.

import { base, hasToken } from "../api.js";
import { choice, linkToStream } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { count, counted, shellWord } from "../format.js";
import { SteadyOrder } from "./order.js";
import { STATE_NAMES, byName, gravity, standingOf } from "./standing.js";

const FILTER_FROM = 10;
const MOST_LISTED = 200;

const filter = byId("stream-filter");
const order = new SteadyOrder(byId("streams"), ({ stream }) => stream);

let listing = { streams: [] };
let drawnFor = null;
let revealed = null;

const createItem = ({ stream }) =>
  html("li", {}, html("a", { title: stream }, html("b", {}, html("i", { class: "dot" }), stream), html("small")));

function updateItem(item, stream) {
  const anchor = item.firstChild;
  const { state } = stream;
  anchor.href = linkToStream(stream.stream);
  anchor.setAttribute("aria-current", stream.stream === choice.stream);
  anchor.dataset.state = state;
  const word = state === "live" ? counted(stream.sensors, "sensor") : STATE_NAMES[state].toLowerCase();
  setText(anchor.lastChild, `${counted(stream.channels.length / (stream.complex ? 2 : 1), "channel")} · ${word}`);
}

/** Once for each choice, so as not to fight somebody who is scrolling the list. */
function revealChosen() {
  const list = byId("streams");
  const chosen = list.querySelector('[aria-current="true"]');
  if (!chosen || chosen === revealed) return;
  revealed = chosen;
  const [inner, outer] = [chosen, list].map((node) => node.getBoundingClientRect());
  const beyond = (start, end) => Math.min(inner[start] - outer[start], Math.max(inner[end] - outer[end], 0));
  list.scrollBy(beyond("left", "right"), beyond("top", "bottom"));
}

function draw() {
  filter.hidden = listing.streams.length < FILTER_FROM;
  const wanted = filter.hidden ? "" : filter.value.toLowerCase();
  // Not by score, which would move the healthy ones about at every interval.
  const sorted = listing.streams
    .filter(({ stream }) => stream.toLowerCase().includes(wanted))
    .map((stream) => ({ ...stream, ...standingOf(stream, listing.now) }))
    .sort((a, b) => gravity(a.state) - gravity(b.state) || byName(a.stream, b.stream));
  const found = order.arrange(sorted);
  const listed = found.filter(({ stream }, index) => index < MOST_LISTED || stream === choice.stream);
  reconcile(byId("streams"), listed, ({ stream }) => stream, createItem, updateItem);
  revealChosen();
  const rest = found.length - listed.length;
  showText(byId("streams-rest"), rest ? `${count(rest)} more; find them by name.` : !found.length && "None found.");
}

function drawAbsence() {
  const quoted = shellWord(base.href.slice(0, -1));
  setText(byId("simulate-command"), `dibit simulate --url ${quoted} --samples 0 --rate 1000`);
  setText(byId("send-command"), `dibit send recording.csv --url ${quoted} --stream plant`);
  byId("empty-token").hidden = !hasToken();
  const gone =
    `There is no stream “${choice.stream}”${hasToken() ? " that this token may read" : ""}. ` +
    "It may have been deleted. If it appears, it will be shown here.";
  setText(byId("gone-text"), gone);
  showText(byId("empty-gone"), choice.stream && gone);
}

export function showStreams(next) {
  const isNew = next !== listing || location.hash !== drawnFor;
  listing = next ?? { streams: [] };
  drawnFor = location.hash;
  if (isNew && choice.stream) draw();
  drawAbsence();
}

filter.addEventListener("input", () => {
  order.release();
  draw();
});
