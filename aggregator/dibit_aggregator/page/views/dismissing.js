// A list of banners. One that is dismissed stays away in this tab, until it has something else to say.

import { html, reconcile, setText } from "../dom.js";
import { counted, inZone } from "../format.js";
import { withStorage } from "../storage.js";

const KEY = "dibit dismissed";

const dismissed = new Set(withStorage("sessionStorage", (storage) => JSON.parse(storage.getItem(KEY))));
const save = () => withStorage("sessionStorage", (storage) => storage.setItem(KEY, JSON.stringify([...dismissed])));

/** A count that grows is no news. Digits in a name, as in P18 or "18", are part of what is said. */
const gistOf = (text) => text.replace(/"[^"]*"|(?<=^|[\s(])\d[\d.,:TZ-]*/g, (part) => (part[0] === '"' ? part : "#"));

function button(attributes, label, act) {
  const node = html("button", { type: "button", ...attributes }, label);
  node.addEventListener("click", act);
  return node;
}

export class BannerList {
  #node;
  #scope = "";
  #banners = [];

  constructor(node) {
    this.#node = node;
  }

  /**
   * Each banner is {key, text}, and may have a `kind`, `actions` as [label, function], and a `gist` that tells when
   * it is the same. One that `stays` can't be dismissed. A dismissal holds only in the `scope`, such as a stream.
   */
  show(scope, banners) {
    this.#scope = scope;
    this.#banners = banners;
    this.#draw();
  }

  #idOf({ text, gist = gistOf(text) }) {
    return JSON.stringify([this.#scope, gist]);
  }

  #mark(banners, isDismissed) {
    for (const banner of banners) dismissed[isDismissed ? "add" : "delete"](this.#idOf(banner));
    save();
    this.#draw();
  }

  #create({ key, kind = "", actions = [], stays }) {
    const restore = () => this.#mark(this.#banners, false);
    if (key === "dismissed") return html("li", { class: "restore" }, button({}, "", restore));
    const tools = actions.map(([label, act]) => button({}, label, act));
    const dismiss = () => this.#mark(this.#banners.filter((each) => each.key === key), true);
    return html(
      "li",
      { class: `banner ${kind}`, "data-about": key.split(" ")[0] },
      html("span"),
      ...(tools.length ? [html("span", { class: "tools" }, ...tools)] : []),
      ...(stays ? [] : [button({ class: "dismiss", "aria-label": "Dismiss", title: "Dismiss" }, "", dismiss)]),
    );
  }

  #draw() {
    const shown = this.#banners.filter((banner) => banner.stays || !dismissed.has(this.#idOf(banner)));
    const hidden = this.#banners.length - shown.length;
    if (hidden) shown.push({ key: "dismissed", text: `Show ${counted(hidden, "dismissed banner")}` });
    const update = (item, { text }) => setText(item.firstChild, inZone(text));
    reconcile(this.#node, shown, ({ key }) => key, (banner) => this.#create(banner), update);
  }
}
