// The list of streams, and what stands in for it while there are none.

import { base, hasToken } from "../api.js";
import { choice, linkToStream } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { count, counted, shellWord } from "../format.js";
import { presence } from "./sensors.js";
import { STATE_NAMES } from "./state.js";

const FILTER_FROM = 10;
const MOST_LISTED = 200;

const filter = byId("stream-filter");

let listing = { streams: [] };
let revealed = null;

const createItem = ({ stream }) =>
  html("li", {}, html("a", { title: stream }, html("b", {}, html("i", { class: "dot" }), stream), html("small")));

function updateItem(item, stream) {
  const anchor = item.firstChild;
  const heard = presence(stream, listing.now);
  const state = stream.state ?? heard;
  anchor.href = linkToStream(stream.stream);
  anchor.setAttribute("aria-current", stream.stream === choice.stream);
  anchor.dataset.state = state;
  const word = state === "live" ? counted(stream.sensors, "sensor") : (STATE_NAMES[state]?.toLowerCase() ?? state);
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
  const found = listing.streams.filter(({ stream }) => stream.toLowerCase().includes(wanted));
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
  listing = next ?? { streams: [] };
  draw();
  drawAbsence();
}

filter.addEventListener("input", draw);
