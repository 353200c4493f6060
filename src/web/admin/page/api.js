// The admin API's types, its token, and what that token's key may do.

import { ask } from "./dialogs.js";
import { h, labelled } from "./dom.js";
import { ApiError, call } from "./http.js";

/**
 * @typedef {{name: string, source: string, protocol: string, server_id: ?string, state: string, diagnosis: ?string,
 *   consecutive_failures: number, failing_since: ?string, last_at: ?string, last_status_code: ?number,
 *   paused_at: ?string, pause_author: ?string, last_unconfirmed: boolean, owed: number, waiting: number, in_doubt: number}} Endpoint
 * @typedef {{name: string, messages: ?number}} Queue
 * @typedef {{code: string, title: string, message: string, count: number, endpoints: string[]}} ProblemGroup
 * @typedef {{version: string, prefix: string, ready: boolean, dry_run: boolean, has_portal: boolean,
 *   key: ?{name: string, rights: string[]},
 *   obstacles: string[], config_error: ?string, warnings: string[], problems: ProblemGroup[],
 *   counts: Record<import("./words.js").Status, number>, queues: Queue[],
 *   endpoint_counts: Record<string, number>, role: ?("leader" | "standby"), leader: ?string,
 *   standbys: {name: string, lag_seconds: number}[]}} Overview
 * @typedef {"delivered" | "failed" | "exhausted" | "skipped"} Outcome
 * @typedef {{bucket_seconds: number, buckets: ({at: string} & Record<Outcome, number>)[]}} Activity
 */

const TOKEN = "hookhop-token";

// A link may bring the token, as the demo's does. It is taken out of the address and the history.
const fragment = new URLSearchParams(location.hash.slice(1));
const linkedToken = fragment.get("token");
if (linkedToken) {
  sessionStorage.setItem(TOKEN, linkedToken);
  fragment.delete("token");
  history.replaceState(null, "", `#${fragment}`);
}

/** The last reply of `/api/status`. It is set before any control is shown. */
export const daemon = { overview: /** @type {Overview} */ ({}) };

/** @type {(name: string) => string} */
export const endpointPath = (name) => `endpoints/${encodeURIComponent(name)}`;

/** @type {(right: string) => boolean} */
export const may = (right) => daemon.overview.key?.rights.includes(right) ?? false;

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @type {() => void} */
export const signOut = () => sessionStorage.removeItem(TOKEN);

/** @type {() => Promise<?true>} Only a token that works is kept. */
export function signIn() {
  const field = h("input", { id: "token", type: "password", required: "", autocomplete: "current-password" });
  const submit = async () => {
    const token = field.value.trim();
    /** @type {?Overview} */
    const overview = await call("GET", "status", { token }).catch((error) =>
      error.status === 401 ? null : Promise.reject(error),
    );
    field.select();
    if (!overview?.key) throw new Error("That is not a token of this hookhop. Try again.");
    sessionStorage.setItem(TOKEN, token);
    daemon.overview = overview;
    return /** @type {const} */ (true);
  };
  return ask(
    { title: "Sign in", yes: "Sign in", submit },
    labelled("Token", field, "That of admin.token, or of a named key. This tab remembers it."),
  );
}

/**
 * @template T
 * @param {string} path
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<T>}
 */
export const read = (path, options) =>
  call("GET", path, { ...options, token: sessionStorage.getItem(TOKEN) ?? undefined });

/**
 * For a call that needs the token. It asks for one if it must.
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<T>}
 */
export async function act(method, path, options) {
  for (;;) {
    try {
      return await call(method, path, { ...options, token: sessionStorage.getItem(TOKEN) ?? "" });
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 401)) throw error;
      signOut();
      if (!(await signIn())) throw new Error("Nothing was done, since that needs a token.");
    }
  }
}
