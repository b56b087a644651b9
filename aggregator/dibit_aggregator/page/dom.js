// Making and updating elements. A string is always text here, never markup.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** An entry of a plot's key: a swatch of that class, a name, and the value pointed at, if any. */
export const keyItem = (kind, name, value) =>
  html(
    "span",
    { class: "item" },
    html("i", { class: `swatch ${kind}` }),
    html("bdi", {}, name),
    ...(value ? [" ", html("b", {}, value)] : []),
  );

/** Text that hasn't changed is left alone, so that a selection in it survives a poll. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Show a node with the text, or hide it if there is none. */
export function showText(node, text) {
  node.hidden = !text;
  setText(node, text || "");
}

const keys = new WeakMap();

/** One child for each item. Children are kept from call to call, so that focus and clicks survive a poll. */
export function reconcile(parent, items, keyOf, create, update = () => {}) {
  const wanted = new Set(items.map(keyOf));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(keys.get(child))) kept.set(keys.get(child), child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  for (const item of items) {
    const child = kept.get(keyOf(item)) ?? create(item);
    keys.set(child, keyOf(item));
    update(child, item);
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}

/** Fill a select from [value, label] pairs. */
export function setOptions(select, options, chosen) {
  const create = ([value]) => html("option", { value });
  reconcile(select, options, ([value]) => value, create, (option, [, label]) => setText(option, label));
  if (select.value !== chosen) select.value = chosen;
}

/** Draw again when a node's size changes: in the next frame, as drawing may itself change a size. */
export function onResize(node, draw) {
  new ResizeObserver(() => requestAnimationFrame(draw)).observe(node);
}
