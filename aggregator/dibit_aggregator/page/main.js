// Fetches what was chosen and hands it to the parts of the page.
//
// - The overview (streams and sensors) is cheap, and tells whether the aggregator answers.
// - The analysis (estimate and history) can take seconds, so it has a pace of its own.
// - A change of choice aborts the requests made for the one before, whose answers are never shown.

import { askForToken, onToken, showConnection } from "./access.js";
import { Refused, Unreachable, get, streamPath } from "./api.js";
import { choice, choose, onChoice, rowQuery } from "./choice.js";
import { byId } from "./dom.js";
import { download } from "./downloads.js";
import { showMatrix } from "./heatmap.js";
import { showHistory } from "./history.js";
import { showNotices } from "./notices.js";
import { showPicker } from "./picker.js";
import { Poller } from "./poller.js";
import { showSensors } from "./sensors.js";
import { showSpectrum } from "./spectrum.js";
import { showStreams } from "./streams.js";
import { showSummary } from "./summary.js";

// Seconds, as long as dibit.Client waits.
const PATIENCE = 150;
const EXTRAS = [["include", "correlation"], ["include", "components"], ["components", 0]];

const overviewPoller = new Poller(pollOverview, 10_000);
const analysisPoller = new Poller(pollAnalysis, 120_000);

let locked = false;
/** Why the overview, and why the analysis, last failed. */
let outage = null;
let problem = null;
/** The routes' answers. `analysis` also records what was asked, and the stream's traffic at the time. */
let listing = null;
let fleet = null;
let analysis = null;
/** What is being polled for. */
let followed = null;
let asked = null;

const current = () => listing?.streams.find(({ stream }) => stream === choice.stream);
const chosenRows = () => JSON.stringify(rowQuery());
const question = () => choice.view + chosenRows();
const isDenial = (error) => error instanceof Refused && [401, 403].includes(error.status);

async function pollOverview(signal) {
  try {
    listing = await get("streams", { signal });
    const recovered = outage;
    outage = null;
    if (!choice.stream && listing.streams.length) choose({ stream: listing.streams[0].stream }, { replace: true });
    follow();
    if (recovered && problem) analysisPoller.restart();
    const stream = followed;
    const sensors = current() && (await get(streamPath(choice.stream, "sensors"), { signal }).catch(unlessDeleted));
    if (stream === followed) fleet = sensors ?? null;
  } catch (error) {
    if (isDenial(error)) return lock(error);
    if (!(error instanceof Refused || error instanceof Unreachable)) throw error;
    outage = error;
  }
  showOverview();
}

function unlessDeleted(error) {
  if (error.status !== 404) throw error;
}

async function pollAnalysis(signal) {
  const stream = current();
  if (!stream) return;
  const traffic = JSON.stringify([stream.bytes, stream.last_contact]);
  // With nothing new, only a moving window or an array's wait can change the estimate.
  const moving = (choice.last && !choice.until) || analysis?.estimate.waiting_rows;
  if (!problem && !moving && analysis?.asked === asked && analysis.traffic === traffic) return;

  const [rows, standardized] = [chosenRows(), choice.view === "correlation"];
  const extras = [...EXTRAS, ["standardize", standardized]];
  const fetchPart = (part, query) => get(streamPath(stream.stream, part), { query, signal, patience: PATIENCE });
  try {
    const estimate = await fetchPart("estimate", [...rowQuery(), ...extras]);
    // The matrix is drawn without waiting for its history, which at many channels is as slow again.
    analysis = { asked, rows, standardized, estimate, history: analysis?.rows === rows ? analysis.history : null };
    problem = null;
    showAnalysis();
    const history = await fetchPart("history", rowQuery());
    analysis = { ...analysis, history, traffic };
  } catch (error) {
    if (isDenial(error)) return lock(error);
    if (!(error instanceof Refused || error instanceof Unreachable)) throw error;
    problem = error;
    // Stale numbers may stay, but not those of other rows.
    if (error instanceof Refused || analysis?.rows !== rows) analysis = null;
  }
  showAnalysis();
}

/** Bring the polling in line with the choice. */
function follow() {
  const stream = current();
  // A stream that was deleted and made again is another stream.
  const identity = stream ? JSON.stringify([stream.stream, stream.created]) : null;
  if (identity === followed && question() === asked) return;
  if (identity !== followed) fleet = analysis = null;
  [followed, asked, problem] = [identity, question(), null];
  analysisPoller.restart();
  showAnalysis();
}

function forgetAll() {
  listing = outage = null;
  follow();
}

function lock(refusal) {
  locked = true;
  forgetAll();
  overviewPoller.stop();
  analysisPoller.stop();
  askForToken(refusal);
  showOverview();
}

function showOverview() {
  const stream = current();
  showConnection({ locked, outage, heard: listing?.now });
  document.title = stream ? `${stream.stream} · dibit` : "dibit";
  document.body.classList.toggle("stale", Boolean(outage) || problem instanceof Unreachable);
  byId("empty").hidden = listing?.streams.length !== 0;
  byId("app").hidden = !listing?.streams.length;
  byId("gone").hidden = Boolean(stream);
  byId("stream").hidden = !stream;
  showStreams(listing);
  showSensors(fleet);
  if (!stream) return;
  const { estimate, history } = analysis ?? {};
  showSummary(stream, fleet?.sensors, estimate);
  showPicker(stream, fleet?.sensors, estimate?.span);
  // During an outage, its banner says all there is to say.
  showNotices({ stream, fleet, estimate, history, problem: outage ? null : problem });
}

function showAnalysis() {
  showOverview();
  const estimate = analysis?.estimate.n ? analysis.estimate : null;
  const blank = analysis ? "No rows" : problem ? "No estimate" : "Loading…";
  const busy = !problem && analysis?.rows !== chosenRows();
  byId("stream").setAttribute("aria-busy", busy);
  for (const button of byId("view").children) button.setAttribute("aria-pressed", button.value === choice.view);
  byId("csv").disabled = byId("npy").disabled = busy || !estimate;
  showMatrix(estimate, blank);
  showSpectrum(estimate, analysis?.standardized, blank);
  showHistory(estimate && analysis.history, estimate, estimate && !analysis.history ? "Loading…" : blank);
}

onChoice(() => {
  const before = followed;
  follow();
  showAnalysis();
  if (followed !== before && !locked) overviewPoller.restart();
});
onToken(() => {
  locked = false;
  forgetAll();
  showOverview();
  overviewPoller.restart();
});
for (const button of byId("view").children) button.addEventListener("click", () => choose({ view: button.value }));
for (const format of ["csv", "npy"]) {
  byId(format).addEventListener("click", () => download(analysis.estimate, choice.view, format));
}
overviewPoller.restart();
