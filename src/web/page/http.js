// Calls the JSON API of the listener that served the page.

export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @typedef {{query?: Record<string, string>, body?: object, token?: string}} Options */

/**
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {Options} [options]
 * @returns {Promise<T>}
 */
export async function call(method, path, { query = {}, body, token } = {}) {
  // Relative, so that the page works under a proxy's path; and without a login in the address.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  url.search = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  const headers = new Headers({ "Content-Type": "application/json" });
  if (token !== undefined) headers.set("Authorization", `Bearer ${token}`);
  const signal = AbortSignal.timeout(method === "GET" ? 10_000 : 70_000);
  const response = await fetch(url, { method, headers, body: body && JSON.stringify(body), signal });
  const reply = response.status === 204 ? {} : await response.json();
  if (!response.ok) throw new ApiError(response.status, `${reply.error}: ${reply.hint}`);
  return reply;
}

/**
 * Replays a part at a time, until none is left. Returns how many.
 * @type {(part: (cursor: string) => Promise<?{replayed: number, next: ?string}>) => Promise<number>}
 */
export async function replayInParts(part) {
  let replayed = 0;
  for (let result = await part(""); result; result = result.next ? await part(result.next) : null) {
    replayed += result.replayed;
  }
  return replayed;
}
