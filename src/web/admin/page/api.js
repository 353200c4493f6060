// The admin API's types, and its token.

import { ask, h } from "./dom.js";
import { ApiError, call } from "./http.js";

/**
 * @typedef {{name: string, source: string, state: string, diagnosis: ?string, consecutive_failures: number,
 *   last_at: ?string, last_status_code: ?number}} Endpoint
 * @typedef {{name: string, messages: ?number}} Queue
 * @typedef {{code: string, title: string, message: string, count: number}} ProblemGroup
 * @typedef {{version: string, prefix: string, ready: boolean, dry_run: boolean, has_portal: boolean,
 *   obstacles: string[], config_error: ?string, warnings: string[], problems: ProblemGroup[],
 *   counts: Record<import("./deliveries.js").Status, number>, queues: Queue[],
 *   endpoint_counts: Record<string, number>, role: ?("leader" | "standby"), leader: ?string,
 *   standbys: {name: string, lag_seconds: number}[]}} Overview
 * @typedef {"delivered" | "failed" | "exhausted" | "skipped"} Outcome
 * @typedef {{bucket_seconds: number, buckets: ({at: string} & Record<Outcome, number>)[]}} Activity
 */

const TOKEN = "hookhop-token";

/** @type {(name: string) => string} */
export const endpointPath = (name) => `endpoints/${encodeURIComponent(name)}`;

/**
 * Calls with the token, and asks for it if it must. `null` when the operator gives up.
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<?T>}
 */
export async function act(method, path, options) {
  for (let text = "Actions need the token from admin.token. This tab remembers it."; ; text = "That is not the token. Try again.") {
    try {
      return await call(method, path, { ...options, token: sessionStorage.getItem(TOKEN) ?? "" });
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 401)) throw error;
      const field = h("input", { id: "token", type: "password", "aria-label": "Admin token", autocomplete: "current-password" });
      if (!(await ask("Admin token", "Continue", h("p", {}, text), field))) return null;
      sessionStorage.setItem(TOKEN, field.value.trim());
    }
  }
}
