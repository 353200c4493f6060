// The list of endpoints, one endpoint's panel, and all that can be done to an endpoint but editing it.

import { act, daemon, endpointPath, may } from "./api.js";
import { cancelAll, replayAll } from "./bulk.js";
import { chip, panel } from "./deliveries.js";
import { ask, showToCopy } from "./dialogs.js";
import { button, cells, factList, h, input, labelled, select, table } from "./dom.js";
import { capital, fullTime, number, relativeTime, withSecretWarning, words } from "./words.js";

/**
 * @typedef {import("./api.js").Endpoint} Endpoint
 * @typedef {import("./dom.js").Child} Child
 */

/** @type {Record<string, string>} */
const TONES = { healthy: "ok", failing: "fail", paused: "retry" };

/** @type {(endpoint: Endpoint) => HTMLElement} A resume resets the count of failures, and does not end them. */
function stateChip({ state, failing_since, last_unconfirmed }) {
  const shown = state !== "healthy" ? state : failing_since ? "failing" : last_unconfirmed ? "unconfirmed" : state;
  return chip({ tone: TONES[shown] ?? "skip", word: capital(words(shown)) });
}

/** @type {(endpoint: Endpoint) => import("./api.js").ProblemGroup | undefined} */
const problemOf = ({ diagnosis }) => daemon.overview.problems.find(({ code }) => code === diagnosis);

/** @type {(endpoint: Endpoint) => Child} */
const lastResult = ({ last_at, last_status_code }) =>
  last_at
    ? h("span", {}, last_status_code !== null && `${last_status_code} · `, relativeTime(last_at))
    : h("span", { class: "muted" }, "no request yet");

/** @type {(endpoint: Endpoint) => Child[]} */
const testAndPause = ({ name, state }) =>
  may("act")
    ? [
        button("test", name, "", "Test"),
        state === "paused" ? button("resume", name, "", "Resume") : button("pause", name, "", "Pause"),
      ]
    : [];

/** @type {(all: (Endpoint & {isOld?: boolean})[]) => HTMLElement} */
export function endpointTable(all) {
  const rows = all.map((endpoint) => {
    const { name, consecutive_failures: failures, owed, waiting } = endpoint;
    const why = [problemOf(endpoint)?.title, failures > 1 && `${number(failures)} in a row`].filter(Boolean).join(", ");
    const counts = [owed > 0 && `${number(owed)} owed`, waiting > 0 && `${number(waiting)} in line`]
      .filter(Boolean)
      .join(", ");
    const actions = h("span", { class: "actions" }, ...testAndPause(endpoint), button("manage", name, "", "More"));
    return h(
      "tr",
      endpoint.isOld ? { class: "old" } : {},
      ...cells(
        stateChip(endpoint),
        button("deliveries-of", name, "link", name),
        why,
        counts,
        lastResult(endpoint),
        actions,
      ),
    );
  });
  return table(
    "endpoints",
    ["Health", "Endpoint", "Diagnosis", "Not arrived", "Last result", "Actions"],
    rows,
    "No endpoint matches.",
  );
}

/** @type {(title: string, controls: Child[], note?: Child) => Child} */
const group = (title, controls, note) =>
  (controls.some(Boolean) || note) &&
  h(
    "section",
    {},
    h("h3", {}, title),
    h("div", { class: "controls" }, ...controls),
    note && h("p", { class: "muted" }, note),
  );

/** @type {(endpoint: Endpoint) => HTMLElement} */
export function endpointPanel(endpoint) {
  const { name, owed, waiting, paused_at } = endpoint;
  const problem = problemOf(endpoint);
  const isInFile = endpoint.source === "file";
  const facts = factList([
    ["Protocol", endpoint.protocol],
    ["Server id", endpoint.server_id],
    ["Last result", lastResult(endpoint)],
    ["Failing since", endpoint.failing_since && fullTime(endpoint.failing_since)],
    ["Paused", paused_at && `${fullTime(paused_at)}, by ${endpoint.pause_author}`],
    ["Owed", number(owed)],
    ["In line", number(waiting)],
    ["In doubt", endpoint.in_doubt > 0 && number(endpoint.in_doubt)],
  ]);
  const canChange = may("endpoints") && !isInFile;
  return panel(
    [h("h2", {}, name), stateChip(endpoint)],
    testAndPause(endpoint),
    problem && h("section", { class: "advice" }, h("h3", {}, problem.title), h("p", {}, problem.message)),
    h("section", {}, facts),
    group("Deliveries", [
      button("deliveries-of", name, "", "Show them"),
      may("act") && owed > 0 && button("send-owed", name, "", "Replay what is owed…"),
      may("act") && owed + waiting > 0 && button("cancel-waiting", name, "", "Cancel what waits…"),
    ]),
    group(
      "Settings",
      canChange
        ? [
            button("edit", name, "", "Edit"),
            button("rotate", name, "", "Rotate the secret…"),
            button("remove", name, "danger", "Remove…"),
          ]
        : [],
      isInFile && "A config file defines this endpoint, so change it there.",
    ),
    may("endpoints") &&
      daemon.overview.has_portal &&
      group("Portal", [button("link", name, "", "Make a link…"), button("revoke", name, "", "Revoke its links…")]),
  );
}

/** @type {(name: string) => Promise<string | undefined>} */
async function rotate(name) {
  const given = input("secret");
  const submit = () =>
    act("POST", `${endpointPath(name)}/rotate`, { body: { secret: given.value.trim() || undefined } }).catch((error) =>
      Promise.reject(withSecretWarning(error)),
    );
  const note = h(
    "p",
    {},
    "Its server must get the new one right away. Only standard-webhooks goes on signing with the old one too, for a day.",
  );
  /** @type {?{secret: string}} */
  const rotated = await ask(
    { title: `Rotate the secret of ${name}?`, yes: "Rotate", submit },
    note,
    labelled("New secret", given, "Leave it empty for a random one."),
  );
  if (rotated && given.value.trim()) return "The secret is changed.";
  if (rotated) await showToCopy(`The secret of ${name}`, "It is shown only now.", rotated.secret);
}

/** @type {(name: string) => Promise<?string>} */
async function remove(name) {
  const keep = ["", "Keep it for 7 days, in case the endpoint comes back"];
  const waiting = select("cancel", may("act") ? [keep, ["true", "Cancel it"]] : [keep], "");
  const submit = () => act("DELETE", endpointPath(name), { query: { cancel: waiting.value } });
  const note = h("p", {}, "Its settings, its secret and its links are deleted. Its history stays.");
  return (
    (await ask(
      { title: `Remove ${name}?`, yes: "Remove", style: "danger", submit },
      note,
      labelled("What waits for it", waiting),
    )) && `${name} is removed.`
  );
}

/** @type {(name: string) => Promise<void>} */
async function makeLink(name) {
  const lifetime = select(
    "expires_in",
    [
      ["1h", "An hour"],
      ["24h", "A day"],
      ["7d", "A week"],
      ["30d", "30 days"],
    ],
    "24h",
  );
  const rights = select(
    "allow",
    [
      ["", "Look"],
      ["test,replay", "Look, test and replay"],
      ["test,replay,edit", "Also change the address and the secret"],
      ["test,replay,setup", "Also set the server up"],
    ],
    "test,replay",
  );
  const submit = () =>
    act("POST", `${endpointPath(name)}/links`, {
      body: { expires_in: lifetime.value, allow: rights.value.split(",").filter(Boolean) },
    });
  /** @type {?{url: string}} */
  const link = await ask(
    { title: `A portal link for ${name}`, yes: "Make it", submit },
    labelled("It works for", lifetime),
    labelled("Its owner may", rights),
  );
  if (link) await showToCopy("The link", "Whoever has it sees this endpoint's deliveries.", link.url);
}

/** @type {Record<string, import("./actions.js").Action>} Each target is an endpoint's name. */
export const ENDPOINT_ACTIONS = {
  pause: (name) => act("POST", `${endpointPath(name)}/pause`).then(() => `${name} is paused.`),
  resume: (name) => act("POST", `${endpointPath(name)}/resume`).then(() => `${name} is resumed.`),
  "send-owed": (name, progress) => replayAll({ endpoint: name, owed: "true" }, progress),
  "cancel-waiting": (name, progress) => cancelAll({ endpoint: name, status: "pending,sending,failed" }, progress),
  revoke: async (name) => {
    const submit = () => act("DELETE", `${endpointPath(name)}/links`);
    return (
      (await ask(
        { title: `Revoke the links of ${name}?`, yes: "Revoke", style: "danger", submit },
        h("p", {}, "Each stops working at once."),
      )) && "Its links are revoked."
    );
  },
  link: makeLink,
  rotate,
  remove,
};
