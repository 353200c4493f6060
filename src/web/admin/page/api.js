// The JSON API and its types.

/**
 * @typedef {"pending" | "sending" | "failed" | "delivered" | "exhausted" | "skipped"} Status
 * @typedef {{id: string, endpoint: ?string, event: ?string, event_id: ?string, username: ?string,
 *   status: Status, reason: ?string, attempts: number, status_code: ?number,
 *   next_attempt_at: ?string, created_at: string}} Delivery
 * @typedef {{at: string, attempt: ?number, status: Status, reason: ?string, status_code: ?number,
 *   duration_ms: ?number, response: ?string, error: ?string}} Attempt
 * @typedef {Delivery & {run: number, duplicates: number, replayable: boolean, body: string,
 *   history: Attempt[], advice: string[]}} DeliveryHistory
 * @typedef {{name: string, protocol: string, state: string, consecutive_failures: number,
 *   last_at: ?string, last_status_code: ?number}} Endpoint
 * @typedef {{name: string, messages: ?number}} Queue
 * @typedef {{version: string, prefix: string, ready: boolean, obstacles: string[], warnings: string[],
 *   counts: Record<Status, number>, queues: Queue[], endpoint_counts: Record<string, number>}} Overview
 * @typedef {"delivered" | "failed" | "exhausted" | "skipped"} Outcome
 * @typedef {{bucket_seconds: number, buckets: ({at: string} & Record<Outcome, number>)[]}} Activity
 */

const TOKEN = "hookhop-token";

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

/** @param {string} token */
export function rememberToken(token) {
  sessionStorage.setItem(TOKEN, token.trim());
}

/**
 * @template T
 * @param {"GET" | "POST"} method
 * @param {string} path
 * @param {Record<string, string>} [parameters]
 * @returns {Promise<T>}
 */
export async function call(method, path, parameters = {}) {
  // Relative, so that the page works under a proxy's path; and without a login in the address.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  url.search = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  /** @type {Record<string, string>} */
  const headers = method === "POST" ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN) ?? ""}` } : {};
  const response = await fetch(url, { method, headers, signal: AbortSignal.timeout(method === "POST" ? 70_000 : 10_000) });
  const body = await response.json();
  if (!response.ok) {
    throw new ApiError(response.status, `${body.error}: ${body.hint}`);
  }
  return body;
}
