// A stream's heading and its four figures.

import { choice } from "../choice.js";
import { byId, setText } from "../dom.js";
import { bytes, count, counted, duration, fixed, listing, number, percent, period } from "../format.js";

const FLOAT32_BYTES = 4;

const channelCount = ({ channels, complex }) =>
  complex ? counted(channels.length / 2, "complex channel") : counted(channels.length, "channel");

function figure(id, value, detail) {
  setText(byId(id), value || "–");
  setText(byId(`${id}-detail`), detail || "\u00a0");
}

function showTraffic({ entries, bytes: sent, bits_per_entry: bits, wire_bits_per_entry: wire }) {
  const plain = FLOAT32_BYTES * entries;
  figure("bits", bits && fixed(bits, 2), wire ? `${fixed(wire, 2)} on the wire` : entries && `${bytes(sent)} sent`);
  if (!entries) figure("saved");
  else if (sent > plain) figure("saved", "Nothing", `${bytes(sent - plain)} more than ${bytes(plain)}`);
  else figure("saved", bytes(plain - sent), `${percent(1 - sent / plain)} of ${bytes(plain)}`);
}

export function showSummary(stream, sensors, estimate) {
  setText(byId("name"), choice.sensor ? `${stream.stream} / ${choice.sensor}` : stream.stream);
  const renamed = Object.entries(stream.former_names).map(([former, present]) => `${present} (was ${former})`);
  const facts = [
    stream.kind === "array" ? "Array" : "Pooled",
    `${stream.scheme} scheme`,
    channelCount(stream),
    counted(stream.sensors, "sensor"),
    stream.sample_rate && `${number(stream.sample_rate, 6)} Hz`,
    estimate && !estimate.centred && "mean not subtracted",
    listing(renamed, 3),
  ];
  setText(byId("kind"), facts.filter(Boolean).join(" · "));
  const whose = choice.sensor ? `from ${choice.sensor}` : "from all sensors";
  const windowed = choice.last || choice.since || choice.until;
  const details = [
    windowed ? `in the window, ${whose}` : whose,
    estimate?.left_out && `${count(estimate.left_out)} left out at its edges`,
    estimate?.waiting_rows && `${count(estimate.waiting_rows)} waiting`,
  ];
  figure("rows", estimate && count(estimate.n), estimate && details.filter(Boolean).join("; "));
  const covered = estimate?.span;
  figure("period", covered && duration(covered[1] - covered[0]), covered && period(covered));
  showTraffic(sensors?.find(({ sensor }) => sensor === choice.sensor) ?? stream);
}
