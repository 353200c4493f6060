// Keeps the page in step with the daemon, and carries out what the operator asks for.

import { act, endpointPath } from "./api.js";
import { deliveryTable, Pager, REPEAT_WARNING, showDelivery } from "./deliveries.js";
import { ask, byId, h, number, onActions, render, repeatWhileVisible, toast } from "./dom.js";
import { editEndpoint, makeLink } from "./editor.js";
import { ApiError, call, replayInParts } from "./http.js";
import * as views from "./views.js";

/**
 * @typedef {import("./api.js").Overview} Overview
 * @typedef {import("./deliveries.js").DeliveryHistory} DeliveryHistory
 * @typedef {{draw: (overview: Overview) => HTMLElement, next: ?number}} List
 */

const REFRESH_MS = 2000;
const PAGE = 50;
const FIELDS = ["user", "search", "endpoint", "event", "status", "since", "diagnosis"];

const filters = /** @type {HTMLFormElement} */ (byId("filters"));
const detail = /** @type {HTMLDialogElement} */ (byId("detail"));
const range = /** @type {HTMLSelectElement} */ (byId("range"));
const state = { view: "deliveries", open: "", pager: new Pager(), round: 0, typingTimer: 0 };

/** @type {(name: string) => HTMLInputElement} */
const field = (name) => /** @type {HTMLInputElement} */ (filters.elements.namedItem(name));

/** @type {(id: string) => Promise<?DeliveryHistory>} */
const loadDelivery = (id) => call("GET", `deliveries/${encodeURIComponent(id)}`).catch(() => null);

/** @type {() => Record<string, string>} */
function deliveryFilters() {
  const status = state.view === "exhausted" ? "exhausted" : field("status").value;
  const [search, endpoint, event, since] = ["user", "endpoint", "event", "since"].map((name) => field(name).value.trim());
  // So that a list by status has as many rows as its count says.
  return { search, endpoint, event, since, status, failed_tests: status && "false" };
}

/** @type {() => Promise<List>} */
async function loadDeliveries() {
  const query = deliveryFilters();
  /** @type {import("./deliveries.js").DeliveryPage} */
  const found = await call("GET", "deliveries", { query: { ...query, limit: String(PAGE), before: state.pager.start } });
  // Not a player, so perhaps an id.
  const byItsId = found.deliveries.length === 0 && query.search && state.view === "deliveries" && (await loadDelivery(query.search));
  const empty = Object.values(query).some(Boolean) ? "No delivery matches." : "No deliveries yet. They appear here as events arrive.";
  return { draw: () => deliveryTable(byItsId ? [byItsId] : found.deliveries, empty, "endpoint"), next: found.next };
}

/** @type {() => Promise<List>} */
async function loadEndpoints() {
  const query = { search: field("search").value.trim(), diagnosis: field("diagnosis").value, limit: String(PAGE), offset: state.pager.start };
  /** @type {{endpoints: import("./api.js").Endpoint[], total: number}} */
  const found = await call("GET", "endpoints", { query });
  const end = Number(query.offset) + PAGE;
  return { draw: (overview) => views.endpoints(found.endpoints, overview), next: end < found.total ? end : null };
}

/** @type {Record<string, () => List | Promise<List>>} */
const LISTS = { endpoints: loadEndpoints, queues: () => ({ draw: (overview) => views.queues(overview.queues), next: null }) };

/** @type {(tone: string, word: string, obstacles: string[]) => void} */
function showHealth(tone, word, obstacles) {
  Object.assign(byId("health"), { className: `health ${tone}`, textContent: word });
  byId("obstacles").hidden = obstacles.length === 0;
  render(byId("obstacles"), obstacles.map((text) => h("p", {}, text)));
}

/** @type {(overview: Overview) => void} */
function showOverview(overview) {
  const broken = overview.config_error ? [`The last reload failed, and the old config is in use: ${overview.config_error}`] : [];
  const notes = [...overview.obstacles, ...broken, ...overview.warnings];
  if (overview.role === "standby") showHealth(overview.obstacles.length ? "fail" : "ok", "Standby", notes);
  else if (!overview.ready) showHealth("fail", "Not delivering", notes);
  else if (overview.role === "leader") showHealth("ok", "Leader", notes);
  else showHealth("ok", overview.dry_run ? "Dry run" : "Live", notes);
  Object.assign(byId("cluster"), { hidden: !overview.role, textContent: views.cluster(overview) });
  render(byId("tiles"), views.tiles(overview.counts));
  render(byId("problems"), views.problems(overview.problems));
  byId("problems-card").hidden = overview.problems.length === 0;
  byId("exhausted-count").textContent = overview.counts.exhausted ? number(overview.counts.exhausted) : "";
  byId("endpoint-count").textContent = number(Object.values(overview.endpoint_counts).reduce((sum, count) => sum + count, 0));
  byId("footer").textContent = `hookhop ${overview.version} · prefix ${overview.prefix}`;
  const title = overview.problems.find(({ code }) => code === field("diagnosis").value)?.title;
  Object.assign(byId("chosen-diagnosis"), { hidden: !field("diagnosis").value || state.view !== "endpoints", textContent: `${title ?? "No longer failing"} ✕` });
}

/** @type {() => Promise<void>} */
async function refresh() {
  const round = ++state.round;
  try {
    /** @type {[Overview, import("./api.js").Activity, List, ?DeliveryHistory]} */
    const [overview, activity, list, delivery] = await Promise.all([
      call("GET", "status"),
      call("GET", "activity", { query: { range: range.value } }),
      (LISTS[state.view] ?? loadDeliveries)(),
      state.open ? loadDelivery(state.open) : null,
    ]);
    if (round !== state.round) return;
    showOverview(overview);
    render(byId("legend"), views.legend(activity));
    render(byId("chart"), views.chart(activity));
    render(byId("list"), [list.draw(overview)]);
    render(byId("pages"), state.pager.buttons(list.next));
    if (delivery && state.open) showDelivery(detail, delivery, true);
  } catch (error) {
    if (round === state.round) showHealth("fail", "Offline", [error instanceof ApiError ? error.message : "Cannot reach the daemon. Trying again."]);
  }
}

/** @type {() => Promise<void>} Shows the state, and puts it in the address so that it can be shared. */
function navigate() {
  for (const tab of byId("tabs").querySelectorAll("button")) {
    tab.setAttribute("aria-current", String(tab.dataset.target === state.view));
  }
  for (const control of /** @type {NodeListOf<HTMLElement>} */ (filters.querySelectorAll("[data-views]"))) {
    control.hidden = !control.dataset.views?.includes(state.view);
  }
  filters.hidden = state.view === "queues";
  const entries = [["view", state.view], ["open", state.open], ["range", range.value], ...FIELDS.map((name) => [name, field(name).value])];
  history.replaceState(null, "", `${location.href.split("#")[0]}#${new URLSearchParams(entries.filter(([, value]) => value))}`);
  return refresh();
}

/** @type {() => void} */
function readAddress() {
  const saved = new URLSearchParams(location.hash.slice(1));
  Object.assign(state, { view: saved.get("view") ?? "deliveries", open: saved.get("open") ?? "", pager: new Pager() });
  range.value = saved.get("range") ?? "24h";
  for (const name of FIELDS) field(name).value = saved.get(name) ?? "";
  navigate();
}

/** @type {() => Promise<void>} */
async function replayAll() {
  const query = deliveryFilters();
  /** @type {{count: number}} */
  const { count } = await call("GET", "replayable", { query });
  if (count === 0) return toast("There is nothing to replay.");
  const amount = `${number(count)} ${count === 1 ? "delivery" : "deliveries"}`;
  if (!(await ask(`Replay ${amount}?`, "Replay", h("p", {}, "Each is sent again, with a fresh schedule.")))) return;
  toast(`Replayed ${number(await replayInParts((cursor) => act("POST", "replay", { query: { ...query, cursor } })))}.`);
}

/** @type {(id: string) => Promise<void>} */
async function replayOne(id) {
  const wasDelivered = (await loadDelivery(id))?.status === "delivered";
  if (wasDelivered && !(await ask("Send it again?", "Replay", h("p", {}, REPEAT_WARNING)))) return;
  if (await act("POST", `deliveries/${id}/replay`)) toast("Replayed.");
}

/** @type {(view: string, name: string, value: string) => void} */
function filterBy(view, name, value) {
  for (const other of FIELDS) field(other).value = "";
  field(name).value = value;
  Object.assign(state, { view, pager: new Pager() });
}

onActions(
  {
    view: (view) => Object.assign(state, { view, pager: new Pager() }),
    page: (start) => state.pager.turn(start),
    open: (id) => Object.assign(state, { open: id }),
    close: () => detail.close(),
    filter: (status) => filterBy("deliveries", "status", status),
    endpoint: (name) => filterBy("deliveries", "endpoint", name),
    diagnosis: (code) => filterBy("endpoints", "diagnosis", code),
    replay: replayOne,
    "replay-all": replayAll,
    edit: editEndpoint,
    link: makeLink,
    pause: async (name) => (await act("POST", `${endpointPath(name)}/pause`)) && toast(`${name} is paused.`),
    resume: async (name) => (await act("POST", `${endpointPath(name)}/resume`)) && toast(`${name} is resumed.`),
    test: async (name) => {
      toast(`Sending a test to ${name}…`);
      /** @type {?DeliveryHistory} */
      const delivery = await act("POST", `${endpointPath(name)}/test`);
      if (delivery) state.open = delivery.id;
    },
  },
  () => {
    // The dialog's own event comes later than this.
    if (!detail.open && detail.childElementCount) state.open = "";
    return navigate();
  },
);
detail.addEventListener("click", (event) => event.target === detail && detail.close());
detail.addEventListener("close", () => {
  detail.replaceChildren();
  state.open = "";
  navigate();
});
filters.addEventListener("input", () => {
  state.pager = new Pager();
  clearTimeout(state.typingTimer);
  state.typingTimer = window.setTimeout(navigate, 200);
});
filters.addEventListener("submit", (event) => event.preventDefault());
range.addEventListener("change", navigate);
window.addEventListener("hashchange", readAddress);

readAddress();
repeatWhileVisible(refresh, REFRESH_MS);
