// Channel names cut to a width, so that no two of them read alike.

const ruler = document.createElement("canvas").getContext("2d");
const family = getComputedStyle(document.body).fontFamily;
// A word, a number or a sign, with the spaces before it. "inletTemp" is two words.
const TOKEN = /\s*(?:\p{Lu}?[\p{Ll}\p{M}]+|\p{Lu}+(?!\p{Ll})|\p{L}+|\p{N}+|\S)/gu;
// Every redraw asks again for one of a few widths.
const MOST_REMEMBERED = 8;
const remembered = new Map();

export function widthOf(text, size) {
  ruler.font = `${size}px ${family}`;
  return ruler.measureText(text).width;
}

/** The first of `version(most)` down to `version(0)` that fits, or else the last. They must get narrower. */
function widest(version, most, fits) {
  let [low, high] = [0, most];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (fits(version(middle))) low = middle;
    else high = middle - 1;
  }
  return version(low);
}

function cutInMiddle(text, fits) {
  const letters = [...text];
  const keeping = (keep) =>
    [...letters.slice(0, Math.ceil(keep / 2)), "…", ...letters.slice(letters.length - Math.floor(keep / 2))].join("");
  return fits(text) ? text : widest(keeping, letters.length - 1, fits);
}

/** Each name's tokens. One is `telling` if the name parts there from others that have begun in the same way. */
function tokenize(names) {
  const split = names.map((name) => name.match(TOKEN) ?? [name]);
  const beginnings = split.map((tokens) => tokens.map((_, at) => tokens.slice(0, at + 1).join("\n")));
  const sharing = new Map();
  for (const beginning of beginnings.flat()) sharing.set(beginning, (sharing.get(beginning) ?? 0) + 1);
  return split.map((tokens, index) => {
    const shares = beginnings[index].map((beginning) => sharing.get(beginning));
    return tokens.map((text, at) => ({ text, telling: shares[at] < (shares[at - 1] ?? names.length) }));
  });
}

/** Leave out what doesn't tell the name apart, from its end backwards, and then cut its long words. */
function abbreviate(tokens, fits) {
  const version = (keep, letters) => {
    const parts = tokens.map(({ text, telling }, at) => {
      if (at >= keep && !telling) return "…";
      const word = [...text];
      return word.length > letters + 1 && !/\p{N}/u.test(text) ? `${word.slice(0, letters).join("")}…` : text;
    });
    return parts.join("").replace(/…+\s*/g, "…").replace(/\s*[([{]…/g, "…");
  };
  if (fits(version(1, Infinity))) return widest((keep) => version(keep + 1, Infinity), tokens.length - 1, fits);
  // Here even the sign that something follows has to go.
  const last = tokens.findLastIndex(({ telling }) => telling);
  if (last > 0) tokens = tokens.slice(0, last + 1);
  return widest((letters) => version(1, letters + 2), 40, fits);
}

function shorten(names, fits) {
  const tokens = tokenize(names);
  let short = names.map((name, index) => (fits(name) ? name : abbreviate(tokens[index], fits)));
  const numbered = (name, index) => `${index + 1}:${cutInMiddle(name, (text) => fits(`${index + 1}:${text}`))}`;
  for (const otherwise of [(name) => cutInMiddle(name, fits), numbered]) {
    const uses = new Map();
    for (const text of short) uses.set(text, (uses.get(text) ?? 0) + 1);
    const serves = (text, index) => text === names[index] || (uses.get(text) === 1 && fits(text));
    short = short.map((text, index) => (serves(text, index) ? text : otherwise(names[index], index)));
  }
  return short;
}

/** The names as they fit into `room` pixels at a font's size. */
export function shortNames(names, size, room) {
  const key = JSON.stringify([size, Math.floor(room), names]);
  if (!remembered.has(key)) {
    if (remembered.size >= MOST_REMEMBERED) remembered.clear();
    remembered.set(key, shorten(names, (text) => widthOf(text, size) <= Math.floor(room)));
  }
  return remembered.get(key);
}
