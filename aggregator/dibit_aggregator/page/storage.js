// The browser's storage, which a user may have forbidden.

/** `kind` is "sessionStorage" or "localStorage". Without it, a setting lasts until the page is reloaded. */
export function withStorage(kind, use) {
  try {
    return use(window[kind]);
  } catch {
    return null;
  }
}
