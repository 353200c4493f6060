// The tabs of the operator's page. Each loads its list, and says which buttons belong beside its filters.

import { daemon, may, read } from "./api.js";
import { deliveryTable, rowsOf } from "./deliveries.js";
import { button, cells, h, table } from "./dom.js";
import { endpointTable } from "./endpoints.js";
import { pageStart } from "./paging.js";
import { capital, fullTime, number, statusQuery } from "./words.js";

/**
 * @typedef {import("./view.js").View} View
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./paging.js").SteadyList} SteadyList
 * @typedef {{content: Child[], next: ?number, controls?: Child[]}} Drawn
 * @typedef {(view: View) => Promise<(steady: SteadyList) => Drawn>} Load It is drawn once the overview has come too.
 * @typedef {{key: ?string, delivered: number, given_up: number, waiting: number, skipped: number, first_attempt_share: ?number}} ReportRow
 * @typedef {{at: string, by: string, action: string, endpoint: ?string, count: number, detail: ?string}} Action
 */

const PAGE = 50;

/** @type {(view: View) => Record<string, string>} The listing, a replay and a cancellation all use these. */
export function deliveryFilters(view) {
  const own =
    view.get("view") === "exhausted"
      ? { ...statusQuery("exhausted"), ended_since: view.get("ended_since") }
      : { ...statusQuery(view.get("status")), since: view.get("since") };
  return {
    ...Object.fromEntries(["find", "endpoint", "endpoint_part", "event"].map((name) => [name, view.get(name)])),
    ...own,
  };
}

/** @type {(name: string, label: string) => HTMLElement} */
const chosenFilter = (name, label) => button("unfilter", name, "", `${label} ✕`);

/** @type {Load} */
async function loadDeliveries(view) {
  const filters = deliveryFilters(view);
  const query = { ...filters, limit: String(PAGE), before: pageStart(view) };
  const page = rowsOf(await read("deliveries", { query }));
  const isGivenUp = view.get("view") === "exhausted";
  const status = isGivenUp ? "exhausted" : view.get("status");
  const empty = Object.values(filters).some(Boolean)
    ? "No delivery matches."
    : "No deliveries yet. They appear here as events arrive.";
  return (steady) => {
    const { rows, next } = steady.rowsFor(JSON.stringify(query), page, ({ id }) => id);
    const controls = [
      view.get("endpoint") && chosenFilter("endpoint", view.get("endpoint")),
      may("act") &&
        ["failed", "exhausted", "skipped", "owed", "in_doubt"].includes(status) &&
        button("replay-all", "", "primary", "Replay all"),
      may("act") && ["waiting", "failed"].includes(status) && button("cancel-all", "", "", "Cancel all"),
    ];
    return {
      content: [deliveryTable(rows, empty, { column: "endpoint", time: isGivenUp ? "updated_at" : "created_at" })],
      next,
      controls,
    };
  };
}

/** @type {(view: View, total: number) => ?number} */
function nextOffset(view, total) {
  const end = Number(pageStart(view)) + PAGE;
  return end < total ? end : null;
}

/** @type {Load} */
async function loadEndpoints(view) {
  const query = {
    search: view.get("search"),
    diagnosis: view.get("diagnosis"),
    limit: String(PAGE),
    offset: pageStart(view),
  };
  /** @type {{endpoints: import("./api.js").Endpoint[], total: number}} */
  const found = await read("endpoints", { query });
  return (steady) => {
    const { rows, next } = steady.rowsFor(
      JSON.stringify(query),
      { rows: found.endpoints, next: nextOffset(view, found.total) },
      ({ name }) => name,
    );
    const title = daemon.overview.problems.find(({ code }) => code === query.diagnosis)?.title;
    const controls = [
      query.diagnosis && chosenFilter("diagnosis", capital(title ?? "no longer failing")),
      may("endpoints") && button("edit", "", "primary", "Add endpoint"),
    ];
    return { content: [endpointTable(rows)], next, controls };
  };
}

/** @type {Load} */
async function loadActions(view) {
  /** @type {{actions: Action[], next: ?number}} */
  const { actions, next } = await read("actions", {
    query: {
      endpoint: view.get("of"),
      by: view.get("by"),
      since: view.get("since"),
      limit: String(PAGE),
      before: pageStart(view),
    },
  });
  const rows = actions.map(({ at, by, action, endpoint, count, detail }) =>
    h("tr", {}, ...cells(fullTime(at), by, capital(action), endpoint, detail, number(count))),
  );
  return () => ({
    content: [
      table("labelled action-log", ["When", "By", "Action", "Endpoint", "Detail", "Count"], rows, "No action matches."),
    ],
    next,
  });
}

/** A report reads the whole log, so it is made once and not at each update. */
let report = { query: "", at: "", rows: /** @type {Promise<{rows: ReportRow[]}>} */ (Promise.resolve({ rows: [] })) };

/** @type {() => void} */
export function forgetReport() {
  report.query = "";
}

/** @type {Load} */
async function loadReport(view) {
  const query = { by: view.get("group") || "protocol", since: view.get("since") };
  if (report.query !== JSON.stringify(query)) {
    report = {
      query: JSON.stringify(query),
      at: new Date().toISOString(),
      rows: read("report", { query, isSlow: true }),
    };
    report.rows.catch(forgetReport);
  }
  const all = (await report.rows).rows;
  const start = Number(pageStart(view));
  const rows = all
    .slice(start, start + PAGE)
    .map(({ key, delivered, given_up, waiting, skipped, first_attempt_share: share }) =>
      h(
        "tr",
        {},
        ...cells(
          key ?? "None",
          ...[delivered, given_up, waiting, skipped].map(number),
          share === null ? "–" : `${(100 * share).toFixed(1)}%`,
        ),
      ),
    );
  const headings = [capital(query.by), "Delivered", "Given up", "Waiting", "Not sent", "At the first try"];
  const note = h("p", { class: "aside muted" }, `As of ${fullTime(report.at)}. Tests are left out.`);
  return () => ({
    content: [table("labelled numbers", headings, rows, "Nothing in that time."), note],
    next: nextOffset(view, all.length),
    controls: [button("count-again", "", "", "Count again")],
  });
}

/** @type {(name: string) => string} */
function queuePurpose(name) {
  const own = name.startsWith(`${daemon.overview.prefix}.`) ? name.slice(daemon.overview.prefix.length + 1) : "";
  if (own === "backlog" || own === "recheck")
    return "Safety copies. They stay for up to an hour after their delivery, so this is not what waits";
  if (own.startsWith("wait.")) return "Retries. A replayed or cancelled one stays until its time is up";
  return (
    { due: "Retries whose time has come", held: "Messages that could not be read, kept for you" }[own] ?? "New events"
  );
}

/** @type {Load} */
const loadQueues = async () => () => {
  const rows = daemon.overview.queues.map(({ name, messages }) =>
    h(
      "tr",
      {},
      ...cells(
        h("code", {}, name),
        h("span", { class: "muted" }, queuePurpose(name)),
        messages === null ? "unknown" : number(messages),
      ),
    ),
  );
  return { content: [table("queues", ["Queue", "Holds", "Messages"], rows, "No queues.")], next: null };
};

/** @type {Record<string, {title: string, load: Load, right?: string, count?: (overview: import("./api.js").Overview) => number}>} */
export const TABS = {
  deliveries: { title: "Deliveries", load: loadDeliveries },
  exhausted: { title: "Given up", load: loadDeliveries, count: ({ counts }) => counts.exhausted },
  endpoints: {
    title: "Endpoints",
    load: loadEndpoints,
    count: ({ endpoint_counts }) => Object.values(endpoint_counts).reduce((sum, count) => sum + count, 0),
  },
  players: { title: "Players", load: async () => () => ({ content: [], next: null }), right: "players" },
  actions: { title: "Actions", load: loadActions },
  report: { title: "Report", load: loadReport },
  queues: { title: "Queues", load: loadQueues },
};

/** @type {(current: string) => import("./dom.js").Child[]} */
export const tabButtons = (current) =>
  Object.entries(TABS).map(([name, { title, right, count }]) => {
    const badge = count?.(daemon.overview);
    const tab = button("view", name, "", title, !!badge && h("span", { class: "badge" }, number(badge)));
    tab.ariaCurrent = String(name === current);
    return (!right || may(right)) && tab;
  });
