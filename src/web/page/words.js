// The words that both pages use for statuses, numbers, times and errors.

import { h } from "./dom.js";
import { ApiError } from "./http.js";

/** @typedef {"pending" | "sending" | "failed" | "delivered" | "exhausted" | "skipped"} Status */

/** @type {Record<Status, {tone: string, word: string}>} */
export const STATUSES = {
  delivered: { tone: "ok", word: "Delivered" },
  pending: { tone: "retry", word: "Waiting" },
  sending: { tone: "retry", word: "Sending" },
  failed: { tone: "retry", word: "Will retry" },
  exhausted: { tone: "fail", word: "Given up" },
  skipped: { tone: "skip", word: "Not sent" },
};

/** @type {Record<string, {tone: string, word: string}>} These say more than their status. */
const REASONS = {
  in_doubt: { tone: "retry", word: "In doubt" },
  unconfirmed: { tone: "skip", word: "Unconfirmed" },
  unclaimed: { tone: "skip", word: "Not claimed" },
  cancelled: { tone: "skip", word: "Cancelled" },
  erased: { tone: "skip", word: "Erased" },
  rerouted: { tone: "skip", word: "Moved" },
};

/** @type {(status: Status, reason: ?string) => {tone: string, word: string}} */
export const outcome = (status, reason) => REASONS[reason ?? ""] ?? STATUSES[status];

/** @type {Record<string, {label: string, query: Record<string, string>}>} The choices of a list's status filter. */
export const STATUS_FILTERS = {
  "": { label: "Any status", query: {} },
  delivered: { label: "Delivered", query: { status: "delivered" } },
  waiting: { label: "Waiting", query: { status: "pending,sending,failed" } },
  failed: { label: "Waiting for a retry", query: { status: "failed" } },
  exhausted: { label: "Given up", query: { status: "exhausted" } },
  skipped: { label: "Not sent", query: { status: "skipped" } },
  owed: { label: "Owed", query: { owed: "true" } },
  in_doubt: { label: "In doubt", query: { reason: "in_doubt" } },
};

/** @type {(choice: string) => Record<string, string>} Tests that failed are left out, as in the counts. */
export const statusQuery = (choice) =>
  choice ? { ...(STATUS_FILTERS[choice]?.query ?? { status: choice }), failed_tests: "false" } : {};

/** @type {() => HTMLElement[]} */
export const statusOptions = () =>
  Object.entries(STATUS_FILTERS).map(([value, { label }]) => h("option", { value }, label));

/** @type {(text: ?string) => string} */
export const words = (text) => text?.replaceAll("_", " ") ?? "";

/** @type {(text: string) => string} */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @type {(count: number) => string} */
export const number = (count) => count.toLocaleString("en");

/** @type {(count: number, one: string, many?: string) => string} */
export const amount = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;

/** @type {(count: number) => string} */
export const deliveries = (count) => amount(count, "delivery", "deliveries");

/** @type {(at: string) => string} */
export const fullTime = (at) => new Date(at).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @type {(at: string) => HTMLElement} */
export function relativeTime(at) {
  const seconds = (Date.parse(at) - Date.now()) / 1000;
  /** @type {[number, Intl.RelativeTimeFormatUnit][]} */
  const units = [
    [86400, "day"],
    [3600, "hour"],
    [60, "minute"],
  ];
  const unit = units.find(([size]) => Math.abs(seconds) >= size);
  const soon = seconds > 1 ? "in a moment" : "just now";
  const text = unit
    ? new Intl.RelativeTimeFormat("en", { style: "narrow" }).format(Math.round(seconds / unit[0]), unit[1])
    : soon;
  return h("time", { class: "muted", datetime: at, title: fullTime(at) }, text);
}

/** @type {Record<string, string>} What the pages call the keys that errors name. */
const KEY_NAMES = {
  url: "the URL",
  secret: "the secret",
  public_key: "the public key",
  server_id: "the server id",
  protocol: "the protocol",
  params: "the list of parameters",
  hashes: "the hash",
  user: "the player's name",
  extra: "the extra field",
};

/** @type {(text: string) => string} */
function sentence(text) {
  const plain = text.replace(/`(?:endpoints\.[^`]*\.)?([a-z_]+)`/g, (_, key) => KEY_NAMES[key] ?? `"${key}"`);
  return plain && capital(plain) + (/[.?!]$/.test(plain) ? "" : ".");
}

/** @type {(error: unknown, ifUnknown?: string) => string} `ifUnknown` is added if a change may have been made all the same. */
export function errorWords(error, ifUnknown = "It may have been done all the same, so look before you try again.") {
  if (!(error instanceof ApiError)) return error instanceof Error ? error.message : String(error);
  return [sentence(error.message), error.isOutcomeUnknown ? ifUnknown : sentence(error.hint)].filter(Boolean).join(" ");
}

/** @type {(error: unknown) => string} For a page that tries again by itself. */
export const causeWords = (error) => (error instanceof ApiError ? sentence(error.message) : errorWords(error));

/** @type {(error: unknown) => boolean} */
export const isRefusal = (error) => error instanceof ApiError && error.status >= 400 && error.status < 500;

/** @type {(error: unknown) => unknown} For a call that sets a secret. */
export const withSecretWarning = (error) =>
  isRefusal(error)
    ? error
    : new Error(`${causeWords(error)} The secret may have changed, so do this again before you rely on the old one.`);
