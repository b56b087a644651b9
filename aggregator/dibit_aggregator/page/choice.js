// What is being looked at. It lives in the URL's fragment, so that a view can be bookmarked and sent.

const DEFAULTS = {
  stream: "",
  tab: "overview",
  view: "correlation",
  sensor: "",
  all: "",
  last: "",
  since: "",
  until: "",
  reference_since: "",
  reference_until: "",
  series: "channels",
  channel: "",
  mode: "",
  units: "",
  a: "",
  b: "",
  log: "",
};
const ALLOWED = {
  tab: ["overview", "spectrum"],
  view: ["correlation", "covariance"],
  series: ["channels", "eigenvalues", "distance", "variance", "rows"],
  units: ["shape", "standardized"],
};

export const ALL_TIME = { last: "", since: "", until: "" };
export const NO_REFERENCE = { reference_since: "", reference_until: "" };

function read() {
  const given = new URLSearchParams(location.hash.slice(1));
  const entries = Object.entries(DEFAULTS).map(([name, fallback]) => {
    const value = given.get(name);
    return [name, value && (ALLOWED[name]?.includes(value) ?? true) ? value : fallback];
  });
  return Object.fromEntries(entries);
}

export const choice = read();
const listeners = [];

function changed() {
  Object.assign(choice, read());
  for (const listener of listeners) listener();
}

addEventListener("hashchange", changed);

export const onChoice = (listener) => listeners.push(listener);

/** A stream opens at the sensor that has an alert, so a link says when all sensors were asked for. */
export const onlySensor = (sensor) => ({ sensor, all: sensor ? "" : "1" });

/** Sensors, channels, modes and dates belong to one stream; a window such as the last hour suits any. */
export function linkToStream(stream, sensor = "") {
  const own = ["all", "since", "until", "channel", "mode", "units", "a", "b", ...Object.keys(NO_REFERENCE)];
  return link({ stream, sensor, ...Object.fromEntries(own.map((name) => [name, ""])) });
}

export const linkToSensor = (sensor) => link(onlySensor(sensor));

function link(changes) {
  const entries = Object.entries({ ...choice, ...changes }).filter(([name, value]) => value !== DEFAULTS[name]);
  return `#${new URLSearchParams(entries)}`;
}

/** With `replace`, the Back button skips the view that is left. */
export function choose(changes, { replace = false } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", link(changes));
  changed();
}

/** The query that selects the chosen rows. */
export const rowQuery = () =>
  ["sensor", "last", "since", "until"].filter((name) => choice[name]).map((name) => [name, choice[name]]);

export const isLog = (chart) => choice.log.split(".").includes(chart);

/** Tie a checkbox to a chart's logarithmic scale. */
export function bindLog(box, chart) {
  box.checked = isLog(chart);
  onChoice(() => (box.checked = isLog(chart)));
  box.addEventListener("change", () => {
    const others = choice.log.split(".").filter((each) => each && each !== chart);
    choose({ log: [...others, ...(box.checked ? [chart] : [])].join(".") }, { replace: true });
  });
}
