// The delivery log, as the operator's page and the portal both show it.

import { ask, showModal } from "./dialogs.js";
import { button, cells, factList, h, render, table } from "./dom.js";
import { ApiError } from "./http.js";
import { replayWords } from "./replay.js";
import { amount, deliveries, fullTime, number, outcome, relativeTime, words } from "./words.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./words.js").Status} Status
 * @typedef {{id: string, endpoint: ?string, event: ?string, event_id: ?string, username: ?string, server_id: ?string,
 *   status: Status, reason: ?string, attempts: number, status_code: ?number,
 *   next_attempt_at: ?string, created_at: string, updated_at: string}} Delivery
 * @typedef {{deliveries: Delivery[], diagnoses: Record<string, string>, next: ?number}} DeliveryPage
 * @typedef {Delivery & {detail: string, isOld?: boolean}} Row
 * @typedef {{at: string, attempt: ?number, status: Status, reason: ?string, status_code: ?number,
 *   duration_ms: ?number, response: ?string, error: ?string}} Attempt
 * @typedef {{code: string, title: string, message: string}} Diagnosis
 * @typedef {Delivery & {run: number, replayable: boolean, diagnosis: ?Diagnosis, history: Attempt[],
 *   duplicates?: number, extra?: Record<string, string>, body?: string, url?: ?string, advice?: string[], warnings?: string[],
 *   suggested_source?: string[], request?: string, actions?: {at: string, by: string, action: string}[]}} DeliveryHistory
 */

/** @type {(look: {tone: string, word: string}, ...more: Child[]) => HTMLElement} */
export const chip = ({ tone, word }, ...more) =>
  h("span", { class: `chip ${tone}` }, ...[word, ...more].map((part) => part && h("span", {}, part)));

/** @type {(delivery: Delivery) => HTMLElement} */
function deliveryChip({ event, status, reason, status_code, attempts, next_attempt_at }) {
  const isTest = event === "heart.test" || event === "hookhop.test";
  if (isTest && reason === "attempts_used") return chip({ tone: "fail", word: "Test failed" }, status_code?.toString());
  const tries = attempts > 1 && amount(attempts, "try", "tries");
  return chip(
    outcome(status, reason),
    status_code?.toString(),
    tries,
    next_attempt_at && relativeTime(next_attempt_at),
  );
}

/** @type {(page: DeliveryPage) => {rows: Row[], next: ?number}} */
export function rowsOf({ deliveries, diagnoses, next }) {
  /** @type {(delivery: Delivery) => string} */
  const detail = ({ id, status, reason }) => diagnoses[id] ?? (status === "delivered" ? words(reason) : "");
  return { rows: deliveries.map((delivery) => ({ ...delivery, detail: detail(delivery) })), next };
}

/** @type {(all: Row[], empty: string, shown: {column: "endpoint" | "event_id", time: "created_at" | "updated_at"}) => HTMLElement} */
export function deliveryTable(all, empty, { column, time }) {
  const rows = all.map((delivery) => {
    const name = button("open", delivery.id, "link", delivery.username ?? delivery.event_id ?? "No name");
    const row = cells(
      deliveryChip(delivery),
      name,
      delivery[column] ?? "–",
      delivery.event ?? "–",
      h("span", { class: "muted" }, delivery.detail),
      relativeTime(delivery[time]),
    );
    return h(
      "tr",
      { class: delivery.isOld ? "opens old" : "opens", "data-action": "open", "data-target": delivery.id },
      ...row,
    );
  });
  return table(
    "deliveries",
    [
      "Result",
      "Player or event id",
      column === "endpoint" ? "Endpoint" : "Event id",
      "Event",
      "Detail",
      time === "created_at" ? "Received" : "Ended",
    ],
    rows,
    empty,
  );
}

/** @type {(attempt: Attempt) => HTMLElement} */
function attemptEntry({ at, attempt, status, reason, status_code, duration_ms, error, response }) {
  const hasFailed = attempt !== null && (status === "failed" || reason === "attempts_used");
  const look = hasFailed
    ? { tone: "fail", word: reason === "interrupted" ? "Interrupted" : "Failed" }
    : outcome(status, reason);
  const took = duration_ms !== null && h("span", { class: "muted" }, `${number(duration_ms)} ms`);
  const head = h(
    "div",
    {},
    h("strong", {}, attempt ? `Attempt ${attempt}` : "No request"),
    chip(look, status_code?.toString()),
    took,
    h("time", { class: "muted" }, fullTime(at)),
  );
  return h(
    "li",
    { class: look.tone },
    head,
    error && h("p", {}, error),
    response && h("pre", { tabindex: "0" }, response),
  );
}

/** @type {(title: string, text?: string) => Child} */
const textSection = (title, text) => text && h("section", {}, h("h3", {}, title), h("pre", { tabindex: "0" }, text));

/** @type {(title: Child[], controls: Child[], ...sections: Child[]) => HTMLElement} The content of a drawer. */
export function panel(title, controls, ...sections) {
  const close = button("close", "", "", "Close");
  close.autofocus = true;
  return h("article", {}, h("header", {}, h("div", {}, ...title), ...controls, close), ...sections);
}

export class Drawer {
  /**
   * @param {HTMLDialogElement} dialog
   * @param {() => void} leave Takes what it shows out of the view, which then closes it.
   */
  constructor(dialog, leave) {
    this.dialog = dialog;
    this.body = dialog.appendChild(h("div", {}));
    dialog.addEventListener("click", (event) => event.target === dialog && leave());
    dialog.addEventListener("cancel", (event) => {
      event.preventDefault();
      leave();
    });
  }

  /** @type {(content: ?HTMLElement) => Promise<void>} */
  async show(content) {
    if (!content) this.dialog.close();
    render(this.body, [content]);
    if (content && !this.dialog.open) await showModal(this.dialog);
  }
}

/** @type {(delivery: DeliveryHistory, more: {controls: Child[], lead?: Child, end?: Child}) => HTMLElement} */
export function deliveryPanel(delivery, { controls, lead, end }) {
  const facts = factList([
    ["Endpoint", delivery.endpoint],
    ["Server id", delivery.server_id],
    ["URL", delivery.url],
    ["Event", delivery.event],
    ["Event id", delivery.event_id && h("code", {}, delivery.event_id)],
    ["Delivery id", h("code", {}, delivery.id)],
    ["Received", fullTime(delivery.created_at)],
    ["Next try", delivery.next_attempt_at && fullTime(delivery.next_attempt_at)],
    ["Replays", delivery.run > 1 && number(delivery.run - 1)],
    ["Duplicates", !!delivery.duplicates && number(delivery.duplicates)],
    [
      "Extra fields",
      Object.entries(delivery.extra ?? {})
        .map(([name, value]) => `${name}: ${value}`)
        .join(", "),
    ],
    ["Left out", delivery.warnings?.join(". ")],
    ["Actions", delivery.actions?.map(({ action, by, at }) => `${action} by ${by}, ${fullTime(at)}`).join("\n")],
  ]);
  const { diagnosis } = delivery;
  const lines = delivery.advice ?? (diagnosis ? [diagnosis.message] : []);
  return panel(
    [h("h2", {}, delivery.username ?? delivery.event ?? "Unreadable message"), deliveryChip(delivery)],
    controls,
    lead && h("section", { class: "lead" }, lead),
    diagnosis &&
      h(
        "section",
        { class: "advice" },
        h("h3", {}, diagnosis.title),
        h("ul", {}, ...lines.map((line) => h("li", {}, line))),
      ),
    textSection("These lines would read it", delivery.suggested_source?.join("\n")),
    h("section", {}, facts),
    textSection("The request, with secrets masked", delivery.request),
    delivery.history.length > 0 &&
      h("section", {}, h("h3", {}, "Attempts"), h("ol", { class: "timeline" }, ...delivery.history.map(attemptEntry))),
    textSection("Event", delivery.body),
    end,
  );
}

export const DOUBT_WARNING =
  "A vote is in doubt when it was sent and no answer came. Its player may have the reward, and may get it twice if the vote is sent again.";
const REPEAT_WARNING =
  "This was delivered already. A server that does not ignore repeats will reward the player again.";

/**
 * Replays the run that `seen` shows, with a warning if that may reward twice.
 * @type {(seen: DeliveryHistory, call: <T>(method: string, path: string, options?: import("./http.js").Options) => Promise<T>) => Promise<?string>}
 */
export async function replayOne(seen, call) {
  /** @type {Delivery} */
  const now = await call("GET", `deliveries/${seen.id}`);
  const warning = now.status === "delivered" ? REPEAT_WARNING : now.reason === "in_doubt" && DOUBT_WARNING;
  if (warning && !(await ask({ title: "Send it again?", yes: "Send again", style: "danger" }, h("p", {}, warning))))
    return null;
  try {
    /** @type {{held_back?: import("./replay.js").HeldBack}} */
    const { held_back = {} } = await call("POST", `deliveries/${seen.id}/replay`, { query: { run: String(seen.run) } });
    return replayWords({ count: 1, inFlight: 0, heldBack: held_back }, deliveries);
  } catch (error) {
    throw error instanceof ApiError && error.status === 409 ? new Error(`Nothing was sent: ${error.hint}.`) : error;
  }
}
