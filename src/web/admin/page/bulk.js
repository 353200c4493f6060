// Replays and cancels all that some filters match. It says what it will take, and then what it did.

import { act, read } from "./api.js";
import { DOUBT_WARNING } from "./deliveries.js";
import { ask } from "./dialogs.js";
import { h } from "./dom.js";
import { heldBackWords, inParts, replayWords } from "./replay.js";
import { deliveries, number, STATUS_FILTERS } from "./words.js";

/**
 * @typedef {Record<string, string>} Filters
 * @typedef {(filters: Filters, progress: (words: string) => void) => Promise<string | undefined>} BulkAction
 */

/** @type {Record<string, string>} */
const SPANS = { "1h": "hour", "24h": "24 hours", "7d": "7 days", "30d": "30 days" };

/** @type {Record<string, (value: string) => string>} */
const FILTER_WORDS = {
  status: (value) =>
    `Status: ${Object.values(STATUS_FILTERS).find(({ query }) => query.status === value)?.label ?? value}`,
  owed: () => "Owed: waiting for a retry, given up, or skipped because the endpoint was not set up",
  reason: () => "Status: In doubt",
  find: (value) => `Any player whose name contains "${value}", or with that id`,
  endpoint: (value) => `The endpoint ${value}`,
  endpoint_part: (value) => `Any endpoint whose name contains "${value}"`,
  event: (value) => `The event ${value}`,
  since: (value) => `Received in the last ${SPANS[value] ?? value}`,
  ended_since: (value) => `Given up in the last ${SPANS[value] ?? value}, whenever they were received`,
};

/** @type {(filters: Filters) => HTMLElement} */
const filterList = (filters) =>
  h(
    "ul",
    {},
    ...Object.entries(filters).map(
      ([name, value]) => value && name in FILTER_WORDS && h("li", {}, FILTER_WORDS[name](value)),
    ),
  );

/** @type {(filters: Filters) => Promise<{count: number, held_back?: import("./replay.js").HeldBack, players?: string[], counted: Filters}>} `counted` matches nothing that comes later. */
async function forecast(filters) {
  /** @type {{count: number, counted_until: string}} */
  const found = await read("replayable", { query: filters, isSlow: true });
  const haveEnded = filters.reason || ["exhausted", "skipped"].includes(filters.status);
  return { ...found, counted: { ...filters, [haveEnded ? "ended_until" : "until"]: found.counted_until } };
}

/** @type {BulkAction} */
export async function replayAll(filters, progress) {
  const { count, held_back, players, counted } = await forecast(filters);
  if (count === 0)
    return "There is nothing here that Replay all takes. It leaves out tests, and what is in doubt, cancelled or erased.";
  const isInDoubt = filters.reason === "in_doubt";
  const isConfirmed = await ask(
    { title: `Replay ${deliveries(count)}?`, yes: "Replay", style: isInDoubt ? "danger" : "primary" },
    filterList(filters),
    players && h("p", {}, `Players: ${players.join(", ")}${players.length >= 20 ? ", and perhaps more" : ""}.`),
    h("p", {}, isInDoubt ? DOUBT_WARNING : "Each gets a fresh schedule. What is in doubt or cancelled is left out."),
    ...heldBackWords(held_back).map((words) => h("p", { class: "error" }, words)),
  );
  if (!isConfirmed) return;
  const total = await inParts(
    (cursor) => act("POST", "replay", { query: { ...counted, cursor } }),
    (done) => progress(`Replayed ${number(done)} of ${number(count)}…`),
  );
  return replayWords(total, deliveries);
}

/** @type {BulkAction} */
export async function cancelAll(filters, progress) {
  // A replay that names these statuses takes the same ones.
  const { count: waiting, counted } = await forecast(filters);
  if (waiting === 0) return "Nothing here waits.";
  const words = "Each ends as cancelled, and is not sent. Only a replay that names it starts it again.";
  const question = { title: `Cancel ${deliveries(waiting)}?`, yes: "Cancel them", style: "danger" };
  if (!(await ask(question, filterList(filters), h("p", {}, words)))) return;
  const { count, inFlight } = await inParts(
    (cursor) => act("POST", "cancel", { query: { ...counted, cursor } }),
    (done) => progress(`Cancelled ${number(done)}…`),
  );
  return `Cancelled ${deliveries(count)}.${inFlight ? ` ${number(inFlight)} could not be, because their request is open.` : ""}`;
}
