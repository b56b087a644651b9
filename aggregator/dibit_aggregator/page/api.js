// Requests to the aggregator. The token travels in a header and is kept for this tab only.

import { withStorage } from "./storage.js";

/** The aggregator answered, and said no. */
export class Refused extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** No usable answer came. The message is the cause, where one is known. */
export class Unreachable extends Error {}

/** The aggregator's address, with any path prefix that a proxy has put before it. */
export const base = new URL("..", import.meta.url);

// Aggregators behind one proxy share an origin, and mustn't be sent each other's tokens.
const KEY = `dibit token ${base.pathname}`;

let token = withStorage("sessionStorage", (storage) => storage.getItem(KEY));

export const hasToken = () => Boolean(token);

export function setToken(value) {
  token = value;
  withStorage("sessionStorage", (storage) => (value ? storage.setItem(KEY, value) : storage.removeItem(KEY)));
}

/** Seconds for a request that may have to fold or learn, as long as dibit.Client waits. */
export const PATIENCE = 150;

export const get = (path, options) => send("GET", path, { patience: 15, ...options });

/** The JSON that a path under /v1 answers with. Gives up after `patience` seconds. */
export async function send(method, path, { query = [], body, signal, patience = PATIENCE }) {
  const url = new URL(`v1/${path}`, base);
  url.search = new URLSearchParams(query);
  const deadline = AbortSignal.timeout(1000 * patience);
  let response, content;
  try {
    response = await fetch(url, {
      method,
      headers: {
        ...(token && { Authorization: `Bearer ${token}` }),
        ...(body && { "Content-Type": "application/json" }),
      },
      body: body && JSON.stringify(body),
      signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
    });
    content = await response.json();
  } catch {
    signal?.throwIfAborted();
    if (deadline.aborted) throw new Unreachable(`It gave no answer in ${patience} s.`);
    throw new Unreachable(response && !response.ok ? `The answer was HTTP ${response.status}.` : "");
  }
  signal?.throwIfAborted();
  if (response.ok) return content;
  const detail = String(content?.detail ?? `The answer was HTTP ${response.status}.`);
  throw response.status >= 500 ? new Unreachable(detail) : new Refused(response.status, detail);
}

export const streamPath = (stream, ...parts) => ["streams", encodeURIComponent(stream), ...parts].join("/");
