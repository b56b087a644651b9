// What is being looked at. It lives in the URL's fragment, so that a view can be bookmarked and sent.

const DEFAULTS = {
  stream: "",
  view: "correlation",
  sensor: "",
  last: "",
  since: "",
  until: "",
  series: "eigenvalues",
  channel: "",
  log: "",
};
const ALLOWED = { view: ["correlation", "covariance"], series: ["eigenvalues", "distance", "variance", "rows"] };

export const ALL_TIME = { last: "", since: "", until: "" };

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

export function link(changes) {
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
