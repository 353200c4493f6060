// What the portal knows of its endpoint, and how it calls the API.
// The token stays in the address's fragment, so the page needs no cookie and no storage.

import { call } from "./http.js";
import { isRefusal, withSecretWarning } from "./words.js";

/**
 * @typedef {{method?: string, format?: string, params?: Record<string, string>, hashes?: Record<string, {algorithm: string, of: string}>,
 *   expect?: string, expect_exact?: boolean, expect_status?: number[], service_name?: string}} Settings
 * @typedef {{name: string, protocol: string, server_id: ?string, url: ?string, has_secret: boolean, secret?: string, can_rotate: boolean,
 *   settings: Settings, carries: string, summary: string, tone: "good" | "warning" | "bad" | "neutral",
 *   diagnosis: ?import("./deliveries.js").Diagnosis, test_is_like_event: boolean, state: string, verified: boolean,
 *   owed: number, waiting: number, in_doubt: number, catch_up: ?string, paused_by: ?string, can_resume: boolean,
 *   last_asked_at: ?string, claims_by: ?string, changed_at: ?string, allow: string[], protocols: string[], extra: string[], title: string, color: ?string}} Endpoint
 */

export const MASK = "***";

export const state = {
  /** It is set before any control is shown. */
  endpoint: /** @type {Endpoint} */ ({}),
  /** Known only if the owner has made or typed it during this visit. */
  secret: "",
  /** The reply to its last change was lost. */
  isSecretInDoubt: false,
  /** The API masks a file name that looks like a token, but the owner has just typed it. */
  typedUrl: { typed: "", masked: /** @type {?string} */ (null) },
  /** The last test of this visit, unless the settings have changed since. */
  test: /** @type {?import("./deliveries.js").DeliveryHistory} */ (null),
  /** How many the owner has just sent again. */
  sending: 0,
};

/**
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<T>}
 */
export const api = (method, path, options) => call(method, path, { ...options, token: location.hash.slice(1) });

/** @type {(right: string) => boolean} */
export const may = (right) => state.endpoint.allow.includes(right) || (right === "edit" && may("setup"));

/** @type {(text: string) => string | undefined} People paste a config's lines, or the value with its quotes. */
export const pastedSecret = (text) =>
  text
    .trim()
    .replace(/^(tokens:\s*)?default:\s*/, "")
    .replace(/^(["'])(.*)\1$/, "$2") || undefined;

/** @type {(error: unknown) => never} For a call that sets the secret, and has failed. */
export function doubtSecret(error) {
  if (!isRefusal(error)) Object.assign(state, { secret: "", isSecretInDoubt: true });
  throw withSecretWarning(error);
}

/** @type {(secret: string) => void} */
export function noteSecret(secret) {
  Object.assign(state, { secret, isSecretInDoubt: false, test: null });
}

/** @type {(changes: {url?: string, secret?: string} & Record<string, unknown>) => Promise<void>} */
export async function save(changes) {
  /** @type {Promise<Endpoint>} */
  const saving = api("PATCH", "endpoint", { body: changes });
  state.endpoint = await (changes.secret ? saving.catch(doubtSecret) : saving);
  state.test = null;
  const secret = state.endpoint.secret ?? changes.secret;
  if (secret) noteSecret(secret);
  if (changes.url && !changes.url.includes(MASK)) state.typedUrl = { typed: changes.url, masked: state.endpoint.url };
}

/** @type {() => Promise<import("./deliveries.js").DeliveryHistory>} */
export async function sendTest() {
  /** @type {import("./deliveries.js").DeliveryHistory} */
  const test = await api("POST", "test");
  state.test = test;
  return test;
}
