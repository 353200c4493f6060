// Keeps the page in step with the daemon, and carries out what the operator asks for.

import { onControls } from "./actions.js";
import { act, daemon, endpointPath, hasToken, may, read, signIn, signOut } from "./api.js";
import { cancelAll, replayAll } from "./bulk.js";
import { Drawer, deliveryPanel, panel, replayOne } from "./deliveries.js";
import { ask } from "./dialogs.js";
import { button, byId, h, render, repeatWhileVisible, reveal } from "./dom.js";
import { editEndpoint } from "./editor.js";
import { ENDPOINT_ACTIONS, endpointPanel } from "./endpoints.js";
import { ApiError } from "./http.js";
import { deliveryFilters, forgetReport, TABS, tabButtons } from "./lists.js";
import { showHealth, showOverview } from "./overview.js";
import { pageButtons, SteadyList, turnPage } from "./paging.js";
import { PLAYER_ACTIONS } from "./players.js";
import { View } from "./view.js";
import { causeWords, errorWords, statusOptions } from "./words.js";

/** @typedef {import("./deliveries.js").DeliveryHistory} DeliveryHistory */

const REFRESH_MS = 2000;

const filters = /** @type {HTMLFormElement} */ (byId("filters"));
const range = /** @type {HTMLSelectElement} */ (byId("range"));
const view = new View("address", refresh);
const list = new SteadyList(byId("list"), byId("news"));
const drawer = new Drawer(/** @type {HTMLDialogElement} */ (byId("detail")), closePanel);
let round = 0;
let opened = /** @type {?DeliveryHistory} */ (null);
let updatedAt = /** @type {?Date} */ (null);
let hasAskedForToken = false;

/** @type {() => void} A test's delivery opens on top of its endpoint. */
function closePanel() {
  view.close(view.get("open") ? "open" : "manage");
}

/** @type {(delivery: DeliveryHistory) => HTMLElement} */
function panelOf(delivery) {
  const { id, status, username } = delivery;
  const controls = [
    may("act") && (status === "pending" || status === "failed") && button("cancel", id, "", "Cancel…"),
    may("act") && delivery.replayable && status !== "pending" && button("replay", id, "primary", "Replay"),
  ];
  const player =
    may("players") &&
    username &&
    h(
      "section",
      {},
      h("h3", {}, "This player"),
      h(
        "div",
        { class: "controls" },
        button("export", username, "", "Export"),
        button("erase", username, "danger", "Erase…"),
      ),
    );
  return deliveryPanel(delivery, { controls, end: player });
}

/** @type {() => Promise<{delivery: ?DeliveryHistory, endpoint?: import("./api.js").Endpoint}>} */
async function loadPanel() {
  if (view.get("open"))
    return {
      delivery: await read(`deliveries/${encodeURIComponent(view.get("open"))}`).catch((error) =>
        error.status === 404 ? null : Promise.reject(error),
      ),
    };
  if (!view.get("manage")) return { delivery: null };
  /** @type {{endpoints: import("./api.js").Endpoint[]}} */
  const { endpoints } = await read("endpoints", { query: { name: view.get("manage") } });
  return { delivery: null, endpoint: endpoints[0] };
}

/** @type {(words: string) => void} It is in the header, which stays in view. */
function showOffline(words) {
  Object.assign(byId("offline"), { hidden: !words, textContent: words });
  document.body.classList.toggle("stale", words !== "");
}

/** @type {(canSignIn: boolean) => void} */
function showAccount(canSignIn) {
  const name = daemon.overview.key?.name;
  render(byId("account"), [
    hasToken()
      ? button("sign-out", "", "", name ? `Sign out ${name}` : "Sign out")
      : canSignIn && button("sign-in", "", "", "Sign in"),
  ]);
}

/** @type {(error: unknown) => Promise<void>} */
async function showFailure(error) {
  const status = error instanceof ApiError ? error.status : 0;
  if (status === 400) {
    showHealth("fail", "Bad address");
    return showOffline(`${errorWords(error)} Take what follows # off this page's address to start again.`);
  }
  if (status !== 401 && status !== 403) {
    showHealth("fail", "Offline");
    const age = updatedAt ? ` What you see is from ${updatedAt.toLocaleTimeString()}.` : "";
    showOffline(`${causeWords(error)}${age} The page keeps trying.`);
    return;
  }
  if (status === 401) signOut();
  byId("content").hidden = true;
  await drawer.show(null);
  showHealth("skip", "Not signed in");
  showOffline(status === 401 ? "Sign in to see this page." : errorWords(error));
  showAccount(true);
  if (status === 401 && !hasAskedForToken) {
    hasAskedForToken = true;
    if (await signIn()) await refresh();
  }
}

/** @type {() => Promise<void>} */
async function refresh() {
  const mine = ++round;
  const tab = Object.hasOwn(TABS, view.get("view")) ? view.get("view") : "deliveries";
  for (const control of /** @type {NodeListOf<HTMLElement>} */ (filters.querySelectorAll("[data-views]"))) {
    control.hidden = !control.dataset.views?.includes(tab);
  }
  filters.hidden = tab === "queues" || tab === "players";
  range.value = view.get("range");
  if (!view.get("open") && !view.get("manage")) drawer.show(null);
  try {
    /** @type {[import("./api.js").Overview, import("./api.js").Activity, Awaited<ReturnType<import("./lists.js").Load>>, Awaited<ReturnType<typeof loadPanel>>]} */
    const [overview, activity, draw, { delivery, endpoint }] = await Promise.all([
      read("status"),
      read("activity", { query: { range: range.value } }),
      TABS[tab].load(view),
      loadPanel(),
    ]);
    if (mine !== round) return;
    daemon.overview = overview;
    if (view.get("manage") && !view.get("open") && !endpoint)
      return void view.go({ ...view.values, manage: "" }, { replace: true });
    opened = delivery;
    updatedAt = new Date();
    hasAskedForToken = false;
    byId("content").hidden = false;
    list.keepInPlace(() => {
      showOffline("");
      showOverview(overview, activity);
    });
    showAccount(false);
    byId("news").classList.add("unseen");
    const { content, next, controls = [] } = draw(list);
    render(byId("tabs"), tabButtons(tab));
    byId("player").hidden = tab !== "players" || !may("players");
    render(byId("list-controls"), controls);
    render(byId("list"), content);
    render(byId("pages"), pageButtons(view, next));
    const missing = view.get("open") ? panel([h("h2", {}, "The log has no delivery with that id")], []) : null;
    await drawer.show(delivery ? panelOf(delivery) : endpoint ? endpointPanel(endpoint) : missing);
  } catch (error) {
    if (mine === round) await showFailure(error);
  }
}

/** @type {(values: Record<string, string>) => Promise<void>} For a control that is far from the list which it changes. */
async function showList(values) {
  const shown = view.go({ range: view.get("range"), ...values });
  view.fill(filters);
  await shown;
  reveal(byId("lists"));
}

byId("status").append(...statusOptions());
view.follow(filters);
range.addEventListener("change", () => view.change({ range: range.value }));
onControls({
  moves: {
    view: (tab) => {
      forgetReport();
      view.change({ view: tab, pages: "" });
    },
    page: async (start) => {
      await turnPage(view, start);
      reveal(byId("lists"));
    },
    open: (id) => view.open("open", id),
    manage: (name) => view.open("manage", name),
    close: closePanel,
    filter: (status) => showList({ view: "deliveries", status }),
    "deliveries-of": (endpoint) => showList({ view: "deliveries", endpoint }),
    diagnosis: (diagnosis) => showList({ view: "endpoints", diagnosis }),
    unfilter: (name) => view.change({ [name]: "", pages: "" }),
    news: () => {
      list.release();
      refresh();
    },
  },
  actions: {
    "sign-in": async () => void (await signIn()),
    "sign-out": async () => signOut(),
    "count-again": async () => forgetReport(),
    replay: async () => opened && replayOne(opened, act),
    cancel: async (id) => {
      const submit = () => act("POST", `deliveries/${id}/cancel`);
      return (
        (await ask(
          { title: "Cancel this delivery?", yes: "Cancel it", style: "danger", submit },
          h("p", {}, "It is not sent, unless you replay it."),
        )) && "Cancelled."
      );
    },
    "replay-all": (_, progress) => replayAll(deliveryFilters(view), progress),
    "cancel-all": (_, progress) => cancelAll(deliveryFilters(view), progress),
    test: async (name, progress) => {
      progress(`Sending a test to ${name}…`);
      /** @type {DeliveryHistory} */
      const { id } = await act("POST", `${endpointPath(name)}/test`);
      await view.open("open", id);
    },
    edit: editEndpoint,
    ...ENDPOINT_ACTIONS,
    ...PLAYER_ACTIONS,
  },
  // After a button in a row, the pointer is still there.
  after: (control) => {
    if (!control.closest("tr")) list.release();
    return refresh();
  },
});

refresh();
repeatWhileVisible(refresh, () => REFRESH_MS);
