// Keeps the page in step with the daemon, and carries out what the operator asks for.

import { ApiError, call, rememberToken } from "./api.js";
import * as views from "./views.js";

const REFRESH_MS = 2000;
const PAGE = 50;
const MOST_LISTED = 1000;

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const filters = /** @type {HTMLFormElement} */ (byId("filters"));
const detail = /** @type {HTMLDialogElement} */ (byId("detail"));
const range = /** @type {HTMLSelectElement} */ (byId("range"));

/** @type {(name: string) => HTMLInputElement} */
const field = (name) => /** @type {HTMLInputElement} */ (filters.elements.namedItem(name));
const FIELDS = ["user", "search", "endpoint", "event", "status", "since"];

const state = { view: "deliveries", open: "", limit: PAGE, round: 0, toastTimer: 0, typingTimer: 0 };

/**
 * Swaps in new content only if it differs, and keeps the keyboard's place in it.
 * @param {HTMLElement} container
 * @param {HTMLElement[]} children
 */
function render(container, children) {
  if (children.length === container.children.length && children.every((child, index) => child.isEqualNode(container.children[index]))) return;
  const focused = container.contains(document.activeElement) ? /** @type {HTMLElement} */ (document.activeElement).dataset : null;
  container.replaceChildren(...children);
  if (!focused) return;
  const same = [...container.querySelectorAll("button")].filter((button) => button.dataset.target === focused.target);
  (same.find((button) => button.dataset.action === focused.action) ?? same.at(-1))?.focus({ preventScroll: true });
}

/** @type {(message: string) => void} */
function toast(message) {
  const element = byId("toast");
  element.textContent = message;
  // Shown anew, to be above a dialog that opened since.
  element.togglePopover(false);
  element.togglePopover(true);
  clearTimeout(state.toastTimer);
  state.toastTimer = window.setTimeout(() => element.togglePopover(false), 5000);
}

/** @type {() => Record<string, string>} */
function deliveryFilters() {
  const status = state.view === "exhausted" ? "exhausted" : field("status").value;
  const [user, endpoint, event, since] = ["user", "endpoint", "event", "since"].map((name) => field(name).value.trim());
  return { user, endpoint, event, since, status };
}

/** @type {() => Promise<[HTMLElement, boolean]>} The list, and whether there is more of it. */
async function loadDeliveries() {
  const parameters = deliveryFilters();
  /** @type {{deliveries: import("./api.js").Delivery[], next: ?number}} */
  const found = await call("GET", "deliveries", { ...parameters, limit: String(state.limit) });
  if (found.deliveries.length === 0 && parameters.user && state.view === "deliveries") {
    // Not a player, so perhaps an id.
    /** @type {?import("./api.js").DeliveryHistory} */
    const story = await call("GET", `deliveries/${encodeURIComponent(parameters.user)}`).catch(() => null);
    if (story) found.deliveries.push(story);
  }
  const isFiltered = Object.values(parameters).some(Boolean);
  return [views.deliveries(found.deliveries, isFiltered ? "No delivery matches." : "No deliveries yet. They appear here as events arrive."), found.next !== null];
}

/** @type {() => Promise<[HTMLElement, boolean]>} */
async function loadEndpoints() {
  /** @type {{endpoints: import("./api.js").Endpoint[], total: number}} */
  const found = await call("GET", "endpoints", { search: field("search").value.trim(), limit: String(state.limit) });
  return [views.endpoints(found.endpoints), found.total > found.endpoints.length];
}

/** @type {(tone: string, word: string, obstacles: string[]) => void} */
function showHealth(tone, word, obstacles) {
  Object.assign(byId("health"), { className: `health ${tone}`, textContent: word });
  const [banner, text] = [byId("obstacles"), obstacles.join(". ")];
  if (banner.textContent !== text) Object.assign(banner, { hidden: !text, textContent: text });
}

/** @type {() => Promise<void>} */
async function refresh() {
  const round = ++state.round;
  try {
    /** @type {[import("./api.js").Overview, import("./api.js").Activity, ?[HTMLElement, boolean], ?import("./api.js").DeliveryHistory]} */
    const [overview, activity, list, story] = await Promise.all([
      call("GET", "status"),
      call("GET", "activity", { range: range.value }),
      state.view === "queues" ? null : state.view === "endpoints" ? loadEndpoints() : loadDeliveries(),
      state.open ? call("GET", `deliveries/${encodeURIComponent(state.open)}`).catch(() => null) : null,
    ]);
    if (round !== state.round) return;
    showHealth(overview.ready ? "ok" : "fail", overview.ready ? "Live" : "Not delivering", [...overview.obstacles, ...overview.warnings]);
    render(byId("tiles"), views.tiles(overview.counts));
    render(byId("legend"), views.legend(activity));
    render(byId("chart"), views.chart(activity));
    render(byId("list"), [list ? list[0] : views.queues(overview.queues)]);
    byId("more").hidden = !list?.[1] || state.limit >= MOST_LISTED;
    byId("exhausted-count").textContent = overview.counts.exhausted ? views.number(overview.counts.exhausted) : "";
    byId("endpoint-count").textContent = views.number(Object.values(overview.endpoint_counts).reduce((sum, count) => sum + count, 0));
    byId("footer").textContent = `hookhop ${overview.version} · prefix ${overview.prefix}`;
    if (story && state.open) {
      render(detail, [views.story(story)]);
      if (!detail.open) detail.showModal();
    }
  } catch (error) {
    if (round === state.round) showHealth("fail", "Offline", [error instanceof ApiError ? error.message : "Cannot reach the daemon. Trying again"]);
  }
}

/** @type {() => Promise<void>} Shows the state, and puts it in the address so that it can be shared. */
function navigate() {
  for (const tab of byId("tabs").querySelectorAll("button")) {
    tab.setAttribute("aria-current", String(tab.dataset.view === state.view));
  }
  for (const control of /** @type {NodeListOf<HTMLElement>} */ (filters.querySelectorAll("[data-views]"))) {
    control.hidden = !control.dataset.views?.includes(state.view);
  }
  const entries = [["view", state.view], ["open", state.open], ["range", range.value], ...FIELDS.map((name) => [name, field(name).value])];
  history.replaceState(null, "", `${location.href.split("#")[0]}#${new URLSearchParams(entries.filter(([, value]) => value))}`);
  return refresh();
}

/** @type {() => void} */
function readAddress() {
  const saved = new URLSearchParams(location.hash.slice(1));
  Object.assign(state, { view: saved.get("view") ?? "deliveries", open: saved.get("open") ?? "" });
  range.value = saved.get("range") ?? "24h";
  for (const name of FIELDS) field(name).value = saved.get(name) ?? "";
  navigate();
}

/** @type {(title: string, text: string, wantsToken: boolean) => Promise<boolean>} */
function ask(title, text, wantsToken) {
  const [dialog, token] = [/** @type {HTMLDialogElement} */ (byId("ask")), /** @type {HTMLInputElement} */ (byId("token"))];
  byId("ask-title").textContent = title;
  byId("ask-text").textContent = text;
  Object.assign(token, { hidden: !wantsToken, value: "" });
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (wantsToken) rememberToken(token.value);
      resolve(dialog.returnValue === "yes");
    };
  });
}

/**
 * Posts, asking for the token if it must. `null` when the operator gives up.
 * @template T
 * @param {string} path
 * @param {Record<string, string>} [parameters]
 * @returns {Promise<?T>}
 */
async function act(path, parameters) {
  for (let text = "Actions need the token from admin.token. This tab remembers it."; ; text = "That is not the token. Try again.") {
    try {
      return await call("POST", path, parameters);
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 401)) throw error;
      if (!(await ask("Admin token", text, true))) return null;
    }
  }
}

/** @type {() => Promise<void>} */
async function replayAll() {
  if (!(await ask("Replay all?", "Every exhausted delivery that matches the filters is sent again, with a fresh schedule.", false))) return;
  const filters = deliveryFilters();
  let replayed = 0;
  /** @type {?string} */
  let cursor = "";
  while (cursor !== null) {
    /** @type {?{replayed: number, next: ?string}} */
    const result = await act("replay", { ...filters, cursor });
    if (!result) return;
    replayed += result.replayed;
    cursor = result.next;
    toast(`Replayed ${views.number(replayed)}.`);
  }
}

/** @type {(name: string, value: string) => void} */
function filterBy(name, value) {
  filters.reset();
  field(name).value = value;
  state.view = "deliveries";
}

/** @type {Record<string, (target: string) => unknown>} */
const ACTIONS = {
  open: (id) => Object.assign(state, { open: id }),
  close: () => detail.close(),
  filter: (status) => filterBy("status", status),
  endpoint: (name) => filterBy("endpoint", name),
  replay: async (id) => (await act(`deliveries/${id}/replay`)) && toast("Replayed."),
  pause: async (name) => (await act(`endpoints/${encodeURIComponent(name)}/pause`)) && toast(`${name} is paused.`),
  resume: async (name) => (await act(`endpoints/${encodeURIComponent(name)}/resume`)) && toast(`${name} is resumed.`),
  test: async (name) => {
    toast(`Sending a test to ${name}…`);
    /** @type {?import("./api.js").DeliveryHistory} */
    const story = await act(`endpoints/${encodeURIComponent(name)}/test`);
    if (story) state.open = story.id;
  },
};

/** @type {(work: () => unknown) => Promise<void>} */
async function perform(work) {
  try {
    await work();
  } catch (error) {
    toast(error instanceof Error ? error.message : String(error));
  }
  if (!detail.open && detail.childElementCount) state.open = "";
  await navigate();
}

document.addEventListener("click", (event) => {
  if (event.target === detail) return detail.close();
  const control = /** @type {?HTMLElement} */ (/** @type {Element} */ (event.target).closest("[data-action], [data-view]"));
  const { action, target = "", view } = control?.dataset ?? {};
  if (view) perform(() => Object.assign(state, { view, limit: PAGE }));
  if (action) perform(() => ACTIONS[action](target));
});
detail.addEventListener("close", () => {
  detail.replaceChildren();
  state.open = "";
  navigate();
});
filters.addEventListener("input", () => {
  state.limit = PAGE;
  clearTimeout(state.typingTimer);
  state.typingTimer = window.setTimeout(navigate, 200);
});
filters.addEventListener("submit", (event) => event.preventDefault());
range.addEventListener("change", navigate);
byId("more").addEventListener("click", () => perform(() => Object.assign(state, { limit: state.limit + PAGE })));
byId("replay-all").addEventListener("click", () => perform(replayAll));
window.addEventListener("hashchange", readAddress);

readAddress();
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  if (!document.hidden) await refresh();
}
