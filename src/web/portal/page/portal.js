// Keeps the portal in step with the daemon, and carries out what the owner asks for.

import { onControls } from "./actions.js";
import { Drawer, deliveryPanel, deliveryTable, replayOne, rowsOf } from "./deliveries.js";
import { button, byId, h, render, repeatWhileVisible, reveal } from "./dom.js";
import { ApiError } from "./http.js";
import { pageButtons, pageStart, SteadyList, turnPage } from "./paging.js";
import { SAMPLE_ACTIONS, showSamples } from "./samples.js";
import { edit, rotate, settings } from "./settings.js";
import { setupStep, showSetup } from "./setup.js";
import { api, may, sendTest, state } from "./state.js";
import { send, summary, TONES, verdict } from "./summary.js";
import { View } from "./view.js";
import { causeWords, errorWords, statusOptions, statusQuery } from "./words.js";

/** @typedef {import("./deliveries.js").DeliveryHistory} DeliveryHistory */

const REFRESH_MS = 4000;
const REFRESH_WHILE_BUSY_MS = 1000;
const PAGE = 25;

const view = new View("state", refresh);
const list = new SteadyList(byId("list"), byId("news"));
const drawer = new Drawer(/** @type {HTMLDialogElement} */ (byId("detail")), () => view.close("open"));
let round = 0;
let opened = /** @type {?DeliveryHistory} */ (null);
let hasFinishedSending = false;

/** @type {(color: string) => void} */
function useColor(color) {
  const digits = color.length === 4 ? color.slice(1).replace(/./g, "$&$&") : color.slice(1);
  const [red, green, blue] = [0, 2, 4].map((at) => Number.parseInt(digits.slice(at, at + 2), 16));
  document.documentElement.style.setProperty("--accent", color);
  document.documentElement.style.setProperty(
    "--on-accent",
    0.299 * red + 0.587 * green + 0.114 * blue > 150 ? "#111" : "#fff",
  );
}

/** @type {(endpoint: import("./state.js").Endpoint) => void} */
function showEndpoint(endpoint) {
  // What becomes of later votes is no part of that result.
  if (hasFinishedSending && (endpoint.waiting > 0 || endpoint.owed !== state.endpoint.owed)) state.sending = 0;
  hasFinishedSending = state.sending > 0 && endpoint.waiting === 0;
  state.endpoint = endpoint;
  document.title = byId("title").textContent = endpoint.title;
  if (endpoint.color) useColor(endpoint.color);
  const step = setupStep(view.get("setup"));
  byId("content").hidden = false;
  byId("settings").hidden = byId("receiver").hidden = step !== "";
  byId("summary").className = `card summary live ${TONES[endpoint.tone]}`;
  render(byId("summary"), summary(endpoint));
  render(byId("settings"), settings(endpoint));
  showSamples(byId("receiver-samples"));
  showSetup(step, view);
}

/** @type {(delivery: DeliveryHistory) => HTMLElement} */
function panelOf(delivery) {
  const test = state.test?.id === delivery.id ? state.test : null;
  const { state: now, verified, paused_by } = state.endpoint;
  const obstacle = [
    delivery.reason === "no_username" && "It names no player, so sending it again cannot help.",
    now === "not_configured" && "It can be sent again once your server is set up.",
    !verified && "It can be sent again once the site has verified your server.",
  ].find(Boolean);
  const isOffered = may("replay") && delivery.replayable && delivery.status !== "pending";
  const note =
    obstacle || (paused_by && "Deliveries are paused. If you send it again, it waits until they are resumed.");
  const lead = test ? verdict(delivery) : isOffered && note && h("p", {}, note);
  return deliveryPanel(
    { ...delivery, request: test?.request },
    { controls: [isOffered && !obstacle && button("replay", delivery.id, "primary", "Send again")], lead },
  );
}

/** @type {(id?: string) => ?Promise<?DeliveryHistory>} `null` if there is none of that id. */
const loadDelivery = (id) =>
  id
    ? api("GET", `deliveries/${encodeURIComponent(id)}`).catch((error) =>
        error.status === 404 ? null : Promise.reject(error),
      )
    : null;

/** @type {(words: string) => void} */
function showNotice(words) {
  Object.assign(byId("notice"), { hidden: !words, textContent: words });
  document.body.classList.toggle("stale", words !== "");
}

/** @type {() => Promise<void>} */
async function refresh() {
  const mine = ++round;
  const query = {
    find: view.get("find"),
    ...statusQuery(view.get("status")),
    limit: String(PAGE),
    before: pageStart(view),
  };
  const waitingTest = state.test?.status === "pending" ? state.test.id : "";
  if (!view.get("open")) drawer.show(null);
  try {
    /** @type {[import("./state.js").Endpoint, import("./deliveries.js").DeliveryPage, ?DeliveryHistory, ?DeliveryHistory]} */
    const [endpoint, page, delivery, test] = await Promise.all([
      api("GET", "endpoint"),
      api("GET", "deliveries", { query }),
      loadDelivery(view.get("open")),
      loadDelivery(waitingTest),
    ]);
    if (mine !== round) return;
    if (test?.id === state.test?.id) state.test = test;
    opened = delivery;
    list.keepInPlace(() => {
      showNotice("");
      showEndpoint(endpoint);
    });
    const { rows, next } = list.rowsFor(JSON.stringify(query), rowsOf(page), ({ id }) => id);
    render(byId("list"), [
      deliveryTable(rows, query.find || view.get("status") ? "No delivery matches." : "No deliveries yet.", {
        column: "event_id",
        time: "created_at",
      }),
    ]);
    render(byId("pages"), pageButtons(view, next));
    await drawer.show(delivery && panelOf(delivery));
  } catch (error) {
    if (mine !== round) return;
    const hasExpired = error instanceof ApiError && error.status === 401;
    if (hasExpired) {
      byId("content").hidden = true;
      drawer.show(null);
    }
    showNotice(hasExpired ? errorWords(error) : `This page is not up to date. ${causeWords(error)} It keeps trying.`);
  }
}

byId("status").append(...statusOptions());
view.follow(/** @type {HTMLFormElement} */ (byId("filters")));
onControls({
  moves: {
    page: async (start) => {
      await turnPage(view, start);
      reveal(byId("log"));
    },
    open: (id) => view.open("open", id),
    close: () => view.close("open"),
    setup: (step) => view.change({ setup: step }),
    news: () => {
      list.release();
      refresh();
    },
  },
  actions: {
    test: async (_, progress) => {
      progress("Sending a test…");
      await view.open("open", (await sendTest()).id);
    },
    try: async (_, progress) => {
      progress("Sending a test…");
      await sendTest();
    },
    resume: () => api("POST", "resume").then(() => "Resumed. What has waited goes out now."),
    replay: async () => opened && replayOne(opened, api),
    send,
    edit,
    rotate,
    ...SAMPLE_ACTIONS,
  },
  after: () => {
    list.release();
    return refresh();
  },
});
window.addEventListener("hashchange", () => location.reload());

refresh();
repeatWhileVisible(refresh, () =>
  (state.sending > 0 && !hasFinishedSending) || view.get("setup") === "finish" ? REFRESH_WHILE_BUSY_MS : REFRESH_MS,
);
