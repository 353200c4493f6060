// The portal's page. Its token stays in the address's fragment, so it needs no cookie and no storage.

import { claimAddress, claimInstructions, downloadVrc } from "./claim.js";
import { deliveryTable, Pager, REPEAT_WARNING, showDelivery } from "./deliveries.js";
import { ask, button, byId, factList, h, labelled, number, onActions, relativeTime, render, repeatWhileVisible, select, showToCopy, toast } from "./dom.js";
import { ApiError, call, replayInParts } from "./http.js";
import { receiverFor } from "./receivers.js";

/**
 * @typedef {import("./deliveries.js").DeliveryHistory} DeliveryHistory
 * @typedef {{name: string, protocol: string, server_id: ?string, url: ?string, has_secret: boolean, summary: string,
 *   state: string, diagnosis: ?import("./deliveries.js").Diagnosis, paused_by: ?string, can_resume: boolean,
 *   last_asked_at: ?string, allow: string[], title: string, color: ?string}} Endpoint
 */

const REFRESH_MS = 4000;
const PAGE = 25;
const FORMS = [["mmolove-reward", "POST with JSON (recommended)"], ["mmolove-reward-get", "GET, the older form"]];

const filters = /** @type {HTMLFormElement} */ (byId("filters"));
const detail = /** @type {HTMLDialogElement} */ (byId("detail"));
const state = { endpoint: /** @type {?Endpoint} */ (null), open: "", pager: new Pager(), round: 0, typingTimer: 0 };

/**
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<T>}
 */
const api = (method, path, options) => call(method, path, { ...options, token: location.hash.slice(1) });

/** @type {(right: string) => boolean} */
const may = (right) => state.endpoint?.allow.includes(right) ?? false;

/** @type {(color: string) => void} */
function useColor(color) {
  const digits = color.length === 4 ? color.slice(1).replace(/./g, "$&$&") : color.slice(1);
  const [red, green, blue] = [0, 2, 4].map((at) => Number.parseInt(digits.slice(at, at + 2), 16));
  document.documentElement.style.setProperty("--accent", color);
  document.documentElement.style.setProperty("--on-accent", 0.299 * red + 0.587 * green + 0.114 * blue > 150 ? "#111" : "#fff");
}

/** @type {(endpoint: Endpoint) => void} */
function showEndpoint(endpoint) {
  const { diagnosis, paused_by } = endpoint;
  document.title = endpoint.title;
  byId("title").textContent = endpoint.title;
  if (endpoint.color) useColor(endpoint.color);
  const isClaim = endpoint.protocol === "claim";
  const whenWell = (isClaim ? endpoint.last_asked_at : endpoint.state !== "idle") ? "ok" : "skip";
  byId("summary").className = `card summary ${diagnosis ? "fail" : whenWell}`;
  const pause = paused_by && paused_by !== "operator" && h("p", {}, "Deliveries are paused because they kept failing. They are kept until you resume.");
  render(byId("summary"), [
    h("div", {}, h("h2", {}, endpoint.summary), diagnosis && h("p", {}, diagnosis.message), pause),
    h("div", { class: "controls" }, endpoint.can_resume && button("resume", "", "", "Resume"), may("test") && button("test", "", "primary", "Send test")),
  ]);
  const rotateButton = may("edit") && endpoint.has_secret && button("rotate", "", "", "Rotate secret");
  const firstButton = isClaim ? button("vrc", endpoint.name, "", "Download .vrc file") : may("edit") && button("edit", "", "", "Change URL");
  const facts = isClaim
    ? factList([["Asks at", claimAddress(endpoint.name)], ["Last asked", endpoint.last_asked_at ? relativeTime(endpoint.last_asked_at) : "Not yet"], ["Server id", endpoint.server_id]])
    : factList([["URL", endpoint.url ?? "Not set"], ["Form", FORMS.find(([name]) => name === endpoint.protocol)?.[1] ?? endpoint.protocol], ["Server id", endpoint.server_id]]);
  render(byId("settings"), [facts, h("div", { class: "controls" }, firstButton, rotateButton)]);
  byId("receiver-title").textContent = isClaim ? "What to put into your plugin" : "A receiver to copy";
  byId("replay-missed").hidden = !may("replay");
}

/** @type {(notice: string, hasData: boolean) => void} */
function showNotice(notice, hasData) {
  Object.assign(byId("notice"), { hidden: !notice, textContent: notice });
  for (const id of ["summary", "settings", "log", "receiver"]) byId(id).hidden = !hasData;
}

/** @type {() => Promise<void>} */
async function refresh() {
  const round = ++state.round;
  const chosen = Object.fromEntries([...new FormData(filters)].map(([name, value]) => [name, String(value).trim()]));
  const query = { ...chosen, failed_tests: chosen.status && "false", limit: String(PAGE), before: state.pager.start };
  try {
    /** @type {[Endpoint, import("./deliveries.js").DeliveryPage, ?DeliveryHistory]} */
    const [endpoint, page, delivery] = await Promise.all([api("GET", "endpoint"), api("GET", "deliveries", { query }), state.open ? api("GET", `deliveries/${state.open}`).catch(() => null) : null]);
    if (endpoint.protocol !== state.endpoint?.protocol) {
      byId("receiver-text").textContent = endpoint.protocol === "claim" ? claimInstructions(endpoint.name) : await receiverFor(endpoint.protocol);
    }
    if (round !== state.round) return;
    state.endpoint = endpoint;
    showEndpoint(endpoint);
    showNotice("", true);
    render(byId("list"), [deliveryTable(page.deliveries, chosen.search || chosen.status ? "No delivery matches." : "No deliveries yet.", "event_id")]);
    render(byId("pages"), state.pager.buttons(page.next));
    if (delivery && state.open) showDelivery(detail, delivery, may("replay"));
  } catch (error) {
    if (round !== state.round) return;
    const hasExpired = error instanceof ApiError && error.status === 401;
    showNotice(hasExpired ? "This link has expired or is not valid. Get a new one from the site." : "The log cannot be reached. Trying again.", !hasExpired && state.endpoint !== null);
  }
}

/** @type {() => Promise<void>} */
async function edit() {
  const { url: shown, protocol = "" } = state.endpoint ?? {};
  const url = h("input", { name: "url", value: shown ?? "", inputmode: "url", autocomplete: "off" });
  const form = FORMS.some(([name]) => name === protocol) && select("protocol", FORMS, protocol);
  const note = shown?.includes("***") && h("p", { class: "muted" }, "Parts of the URL are hidden as ***. To change it, type all of it again.");
  const error = h("p", { class: "error", role: "alert" });
  while (await ask("Change the URL", "Save", labelled("URL", url), note, form && labelled("Form", form), error)) {
    try {
      await api("PATCH", "endpoint", { body: { url: url.value.trim(), protocol: form ? form.value : undefined } });
      return toast("Saved. Send a test to try it.");
    } catch (problem) {
      error.textContent = problem instanceof Error ? problem.message : String(problem);
    }
  }
}

/** @type {() => Promise<void>} */
async function rotate() {
  if (!(await ask("Rotate the secret?", "Rotate", h("p", {}, "A new secret is used from now on. Put it on your server right away.")))) return;
  /** @type {{secret: string}} */
  const { secret } = await api("POST", "rotate");
  await showToCopy("Your new secret", "It is shown only now.", secret);
}

/** @type {() => Promise<void>} */
async function replayMissed() {
  const since = select("since", [["1h", "The last hour"], ["24h", "The last 24 hours"], ["7d", "The last 7 days"], ["30d", "The last 30 days"]], "7d");
  if (!(await ask("Replay what was missed", "Replay", h("p", {}, "Everything that was given up is sent again. What was delivered is not."), labelled("From", since)))) return;
  const count = await replayInParts((cursor) => api("POST", "replay", { query: { since: since.value, cursor } }));
  toast(count ? `Replayed ${number(count)}.` : "Nothing was given up in that time.");
}

/** @type {(id: string) => Promise<void>} */
async function replayOne(id) {
  /** @type {DeliveryHistory} */
  const { status } = await api("GET", `deliveries/${id}`);
  if (status === "delivered" && !(await ask("Send it again?", "Replay", h("p", {}, REPEAT_WARNING)))) return;
  await api("POST", `deliveries/${id}/replay`);
  toast("Replayed.");
}

onActions(
  {
    page: (start) => state.pager.turn(start),
    open: (id) => Object.assign(state, { open: id }),
    close: () => {
      state.open = "";
      detail.close();
    },
    test: async () => {
      toast("Sending a test…");
      showDelivery(detail, await api("POST", "test"), false);
    },
    resume: () => api("POST", "resume"),
    replay: replayOne,
    "replay-missed": replayMissed,
    edit,
    rotate,
    vrc: downloadVrc,
  },
  refresh,
);
detail.addEventListener("click", (event) => event.target === detail && detail.close());
detail.addEventListener("close", () => {
  detail.replaceChildren();
  state.open = "";
});
filters.addEventListener("input", () => {
  state.pager = new Pager();
  clearTimeout(state.typingTimer);
  state.typingTimer = window.setTimeout(refresh, 200);
});
filters.addEventListener("submit", (event) => event.preventDefault());
window.addEventListener("hashchange", () => location.reload());

refresh();
repeatWhileVisible(refresh, REFRESH_MS);
