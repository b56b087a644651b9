// The list of streams, and what stands in for it while there are none.

import { base, hasToken } from "./api.js";
import { choice, link } from "./choice.js";
import { byId, html, reconcile, setText, showText } from "./dom.js";
import { count, counted } from "./format.js";
import { isSilent } from "./sensors.js";

const FILTER_FROM = 10;
const MOST_LISTED = 200;

const filter = byId("stream-filter");

let listing = { streams: [] };
let revealed = null;

const createItem = ({ stream }) =>
  html("li", {}, html("a", { title: stream }, html("b", {}, html("i", { class: "dot" }), stream), html("small")));

function updateItem(item, stream) {
  const anchor = item.firstChild;
  const silent = isSilent(stream, listing.now);
  // Sensors, channels and dates belong to one stream; a window such as the last hour suits any.
  anchor.href = link({ stream: stream.stream, sensor: "", channel: "", since: "", until: "" });
  anchor.setAttribute("aria-current", stream.stream === choice.stream);
  anchor.classList.toggle("silent", silent);
  const senders = silent ? "silent" : counted(stream.sensors, "sensor");
  setText(anchor.lastChild, `${counted(stream.channels.length, "channel")} · ${senders}`);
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
  const url = base.href.slice(0, -1);
  // An IPv6 address or a path prefix can hold what a shell would act on.
  const quoted = /^[\w:/.%-]+$/.test(url) ? url : `'${url.replaceAll("'", "%27")}'`;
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
