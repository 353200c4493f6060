// Calls the JSON API of the listener that served the page.

export class ApiError extends Error {
  /**
   * @param {number} status 0 if no reply came.
   * @param {{error: string, hint: string, field?: string}} body
   * @param {{isOutcomeUnknown?: boolean, waitSeconds?: number}} [more]
   */
  constructor(status, { error, hint, field }, { isOutcomeUnknown = false, waitSeconds = 0 } = {}) {
    super(error);
    this.status = status;
    this.hint = hint;
    this.field = field;
    this.isOutcomeUnknown = isOutcomeUnknown;
    this.waitSeconds = waitSeconds;
  }
}

/** @typedef {{query?: Record<string, string>, body?: object, token?: string, isSlow?: boolean}} Options */

const READ_TIMEOUT_MS = 10_000;
// A test may take two minutes.
const SLOW_TIMEOUT_MS = 130_000;

/** @type {(token: string) => string} A header takes only bytes, and no control characters. */
const bearer = (token) =>
  `Bearer ${String.fromCharCode(...new TextEncoder().encode(token).filter((byte) => byte >= 32 && byte !== 127))}`;

/**
 * Every failure is an `ApiError`.
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {Options} [options]
 * @returns {Promise<T>}
 */
export async function call(method, path, { query = {}, body, token, isSlow = method !== "GET" } = {}) {
  // Relative, so that the page works under a proxy's path; and without a login in the address.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  url.search = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  const headers = new Headers({ "Content-Type": "application/json" });
  if (token !== undefined) headers.set("Authorization", bearer(token));
  const signal = AbortSignal.timeout(isSlow ? SLOW_TIMEOUT_MS : READ_TIMEOUT_MS);
  const response = await fetch(url, { method, headers, body: body && JSON.stringify(body), signal }).catch(() => null);
  const reply = response?.status === 204 ? {} : await response?.json().catch(() => null);
  const status = response?.status ?? 0;
  if (response?.ok && reply) return reply;
  const isOutcomeUnknown = method !== "GET" && (status < 400 || status >= 500);
  if (typeof reply?.error === "string") {
    throw new ApiError(status, reply, { waitSeconds: Number(response?.headers.get("Retry-After")) });
  }
  const error =
    status >= 400 ? `the service is not available right now (status ${status})` : "no reply came from the service";
  throw new ApiError(status, { error, hint: "try again in a moment" }, { isOutcomeUnknown });
}
