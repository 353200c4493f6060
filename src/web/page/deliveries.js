// The delivery log, as the operator's page and the portal both show it.

import { button, cells, factList, fullTime, h, number, relativeTime, render, table, words } from "./dom.js";

/**
 * @typedef {"pending" | "sending" | "failed" | "delivered" | "exhausted" | "skipped"} Status
 * @typedef {{id: string, endpoint: ?string, event: ?string, event_id: ?string, username: ?string,
 *   status: Status, reason: ?string, attempts: number, status_code: ?number,
 *   next_attempt_at: ?string, created_at: string}} Delivery
 * @typedef {{deliveries: Delivery[], next: ?number}} DeliveryPage
 * @typedef {{at: string, attempt: ?number, status: Status, reason: ?string, status_code: ?number,
 *   duration_ms: ?number, response: ?string, error: ?string}} Attempt
 * @typedef {{code: string, title: string, message: string}} Diagnosis
 * @typedef {Delivery & {run: number, replayable: boolean, diagnosis: ?Diagnosis, history: Attempt[],
 *   duplicates?: number, extra?: Record<string, string>, body?: string, url?: ?string, advice?: string[], warnings?: string[],
 *   suggested_source?: string[], request?: string}} DeliveryHistory
 */

/** @type {Record<Status, {tone: string, word: string}>} */
export const CHIPS = {
  delivered: { tone: "ok", word: "ok" },
  pending: { tone: "retry", word: "retry" },
  sending: { tone: "retry", word: "retry" },
  failed: { tone: "fail", word: "fail" },
  exhausted: { tone: "fail", word: "fail" },
  skipped: { tone: "skip", word: "skipped" },
};

/** @type {Record<string, string>} */
const REASONS = { attempts_used: "given up", http_status: "not accepted", request_failed: "no reply", endpoint_busy: "in line", awaiting_claim: "not claimed yet" };

/** @type {(status: Status, ...more: import("./dom.js").Child[]) => HTMLElement} */
function chip(status, ...more) {
  const parts = [CHIPS[status].word, ...more].map((part) => part && h("span", {}, part));
  return h("span", { class: `chip ${CHIPS[status].tone}` }, ...parts);
}

/** @type {(delivery: Delivery) => HTMLElement} */
function deliveryChip({ status, reason, status_code, attempts, next_attempt_at }) {
  if (reason === "awaiting_claim") return h("span", { class: "chip retry" }, h("span", {}, "waiting"));
  const tries = status !== "skipped" && `${attempts} ${attempts === 1 ? "try" : "tries"}`;
  const next = next_attempt_at && h("span", {}, "next ", relativeTime(next_attempt_at));
  return chip(status, status_code?.toString(), tries, next);
}

/** @type {(all: Delivery[], empty: string, column: "endpoint" | "event_id") => HTMLElement} */
export function deliveryTable(all, empty, column) {
  const rows = all.map((delivery) => {
    const { id, reason } = delivery;
    const note = h("span", { class: "muted" }, REASONS[reason ?? ""] ?? words(reason));
    const name = button("open", id, "link", delivery.username ?? delivery.event_id ?? "Unreadable message");
    const row = cells(deliveryChip(delivery), name, delivery[column] ?? "–", delivery.event ?? "–", note, relativeTime(delivery.created_at));
    return h("tr", { class: "opens", "data-action": "open", "data-target": id }, ...row);
  });
  return table("deliveries", ["Result", "Player or event id", column === "endpoint" ? "Endpoint" : "Event id", "Event", "Detail", "Received"], rows, empty);
}

/** Which page of a list is shown. */
export class Pager {
  /** @type {string[]} Where each page after the first starts. */
  starts = [];

  /** @returns {string} */
  get start() {
    return this.starts.at(-1) ?? "";
  }

  /** @type {(start: string) => void} With no start, it goes one page back. */
  turn(start) {
    if (start) this.starts.push(start);
    else this.starts.pop();
  }

  /** @type {(next: ?number) => HTMLElement[]} */
  buttons(next) {
    return [...(this.start ? [button("page", "", "", "Previous")] : []), ...(next === null ? [] : [button("page", String(next), "", "Next")])];
  }
}

/** @type {(attempt: Attempt) => HTMLElement} */
function attemptEntry({ at, attempt, status, reason, status_code, duration_ms, error, response }) {
  const facts = [words(reason), duration_ms !== null && `${number(duration_ms)} ms`].filter(Boolean).join(" · ");
  const title = h("strong", {}, attempt ? `Attempt ${attempt}` : "Not sent");
  const head = h("div", {}, title, chip(status, status_code?.toString()), h("span", { class: "muted" }, facts), h("time", { class: "muted" }, fullTime(at)));
  return h("li", { class: CHIPS[status].tone }, head, error && h("p", {}, error), response && h("pre", {}, response));
}

/** @type {(title: string, text?: string) => import("./dom.js").Child} */
const textSection = (title, text) => text && h("section", {}, h("h3", {}, title), h("pre", {}, text));

/** @type {(dialog: HTMLDialogElement, delivery: DeliveryHistory, mayReplay: boolean) => void} */
export function showDelivery(dialog, delivery, mayReplay) {
  const facts = factList([
    ["Status", [delivery.status, words(delivery.reason)].filter(Boolean).join(", ")],
    ["Endpoint", delivery.endpoint],
    ["URL", delivery.url],
    ["Event", delivery.event],
    ["Event id", delivery.event_id && h("code", {}, delivery.event_id)],
    ["Delivery id", h("code", {}, delivery.id)],
    ["Received", fullTime(delivery.created_at)],
    ["Next try", delivery.next_attempt_at && fullTime(delivery.next_attempt_at)],
    ["Replays", delivery.run > 1 && number(delivery.run - 1)],
    ["Duplicates", !!delivery.duplicates && number(delivery.duplicates)],
    ["Extra fields", Object.entries(delivery.extra ?? {}).map(([name, value]) => `${name}: ${value}`).join(", ")],
    ["Left out", delivery.warnings?.join(". ")],
  ]);
  const { diagnosis } = delivery;
  const lines = delivery.advice ?? (diagnosis ? [diagnosis.message] : []);
  const title = h("div", {}, h("h2", {}, delivery.username ?? delivery.event ?? "Unreadable message"), deliveryChip(delivery));
  const close = button("close", "", "", "Close");
  close.autofocus = true;
  const article = h(
    "article",
    {},
    h("header", {}, title, mayReplay && delivery.replayable && button("replay", delivery.id, "primary", "Replay"), close),
    diagnosis && h("section", { class: "advice" }, h("h3", {}, diagnosis.title), h("ul", {}, ...lines.map((line) => h("li", {}, line)))),
    textSection("These lines would read it", delivery.suggested_source?.join("\n")),
    h("section", {}, facts),
    textSection("The request, with secrets masked", delivery.request),
    delivery.history.length > 0 && h("section", {}, h("h3", {}, "Attempts"), h("ol", { class: "timeline" }, ...delivery.history.map(attemptEntry))),
    textSection("Event", delivery.body),
  );
  render(dialog, [article]);
  if (!dialog.open) dialog.showModal();
}

export const REPEAT_WARNING = "This was delivered already. A receiver that does not ignore repeats will reward the player again.";
