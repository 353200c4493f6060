// The portal's first lines: whether votes arrive, what is owed, and the buttons that mend it.

import { DOUBT_WARNING } from "./deliveries.js";
import { ask } from "./dialogs.js";
import { button, h } from "./dom.js";
import { heldBackWords, inParts } from "./replay.js";
import { api, may, state } from "./state.js";
import { amount, number } from "./words.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./state.js").Endpoint} Endpoint
 */

export const TONES = { good: "ok", warning: "retry", bad: "fail", neutral: "skip" };

/** @type {(count: number) => string} */
const things = (count) => amount(count, state.endpoint.carries);

/** @type {(count: number) => string} */
const thingsAre = (count) => `${things(count)} ${count === 1 ? "is" : "are"}`;

/** @type {(id: string, words: Child[], ...controls: Child[]) => HTMLElement} */
const line = (id, words, ...controls) =>
  h("div", { id }, h("div", {}, ...words), h("div", { class: "controls" }, ...controls));

/** @type {(endpoint: Endpoint) => boolean} */
const canSend = (endpoint) => endpoint.state !== "not_configured" && endpoint.verified;

/** @type {(endpoint: Endpoint) => string} */
function whatBecomesOfOwed(endpoint) {
  if (endpoint.state === "not_configured") return "You can send them once your server is set up.";
  if (!endpoint.verified) return "You can send them once the site has verified your server.";
  if (endpoint.tone === "bad" && !endpoint.paused_by)
    return `Fix the problem first, or they will fail again.${endpoint.catch_up ? ` Those of the last ${endpoint.catch_up} then go out by themselves.` : ""}`;
  return may("replay")
    ? "Each goes out once more. What has arrived is not sent again."
    : "This link cannot send them. Ask the site for one that can.";
}

/** @type {(endpoint: Endpoint, id: string) => Child} */
export function owedLine(endpoint, id) {
  const { owed, can_resume } = endpoint;
  const send =
    may("replay") &&
    canSend(endpoint) &&
    button(
      "send",
      "owed",
      endpoint.tone === "bad" && !can_resume ? "" : "primary",
      `${can_resume ? "Resume and send" : "Send"} ${things(owed)}`,
    );
  return (
    owed > 0 &&
    line(
      id,
      [
        h("p", {}, h("strong", {}, `${thingsAre(owed)} owed.`)),
        h("p", { class: "muted" }, whatBecomesOfOwed(endpoint)),
      ],
      send,
    )
  );
}

/** @type {(endpoint: Endpoint) => Child} */
function progressLine({ waiting, owed, in_doubt, protocol, paused_by }) {
  const { sending } = state;
  if (paused_by || protocol === "claim") {
    const until = paused_by ? "until deliveries are resumed" : "to be claimed";
    return waiting > 0 && line("progress", [h("p", {}, `${thingsAre(waiting)} waiting ${until}.`)]);
  }
  if (sending === 0) return waiting > 0 && line("progress", [h("p", {}, `${thingsAre(waiting)} on the way.`)]);
  const done = Math.max(0, sending - waiting);
  const failures = [
    owed > 0 && `${number(owed)} did not get through.`,
    in_doubt > 0 && `${number(in_doubt)} got no answer.`,
  ].filter(Boolean);
  const end =
    failures.length > 0
      ? `Tried ${things(sending)}. ${failures.join(" ")}`
      : `Sent ${things(sending)}. Nothing is owed now.`;
  return line("progress", [
    h("p", {}, waiting > 0 ? `Sending: ${number(done)} of ${number(sending)} done.` : end),
    h("progress", { value: String(done), max: String(sending), "aria-label": "Progress" }),
  ]);
}

/** @type {(endpoint: Endpoint) => Child} */
function doubtLine(endpoint) {
  const words = h(
    "p",
    {},
    `${thingsAre(endpoint.in_doubt)} in doubt: sent, but not answered. `,
    h("span", { class: "muted" }, "The reward may have been given."),
  );
  return (
    endpoint.in_doubt > 0 &&
    line("doubt", [words], may("replay") && canSend(endpoint) && button("send", "in_doubt", "", "Send again…"))
  );
}

/** @type {(endpoint: Endpoint) => Child[]} */
export function summary(endpoint) {
  const { diagnosis, paused_by } = endpoint;
  const isNew = endpoint.state === "not_configured";
  const advice = isNew && may("setup") ? "Set your server up below." : diagnosis?.message;
  const pause =
    paused_by &&
    paused_by !== "operator" &&
    h("p", {}, "Deliveries are paused because they kept failing. They are kept until you resume.");
  const test =
    may("test") &&
    !isNew &&
    button("test", "", endpoint.owed > 0 && endpoint.tone !== "bad" ? "" : "primary", "Send test");
  return [
    line(
      "headline",
      [h("h2", {}, endpoint.summary), advice && h("p", {}, advice), pause],
      endpoint.can_resume && button("resume", "", "", "Resume"),
      test,
    ),
    owedLine(endpoint, "owed"),
    progressLine(endpoint),
    doubtLine(endpoint),
  ];
}

/** @type {(only: string) => Promise<?boolean>} */
async function confirmSending(only) {
  const { in_doubt, owed, paused_by, can_resume } = state.endpoint;
  const pause =
    paused_by &&
    !can_resume &&
    h("p", {}, "The site has paused deliveries to your server. These will wait, and go out when it resumes them.");
  if (only === "in_doubt")
    return ask(
      { title: `Send ${things(in_doubt)} again?`, yes: "Send again", style: "danger" },
      h("p", {}, DOUBT_WARNING),
      pause,
    );
  if (only === "unclaimed")
    return ask(
      { title: "Offer unclaimed votes again?", yes: "Offer again" },
      h("p", {}, "Each vote that your server did not ask for in time waits for it once more."),
      pause,
    );
  return pause ? ask({ title: `Queue ${things(owed)}?`, yes: "Queue them" }, pause) : true;
}

/** @type {import("./actions.js").Action} Its target says which: `owed`, `in_doubt` or `unclaimed`. */
export async function send(only, progress) {
  if (!(await confirmSending(only))) return;
  if (only === "owed" && state.endpoint.can_resume) await api("POST", "resume");
  state.sending = 0;
  const { count, heldBack } = await inParts(
    (cursor) => api("POST", "replay", { query: { only, cursor } }),
    (taken) => progress(`Starting: ${number(taken)} so far.`),
  );
  const held = heldBackWords(heldBack);
  if (count === 0) return "There was nothing to send.";
  if (held.length > 0) return held.join(" ");
  if (state.endpoint.protocol === "claim") return `${thingsAre(count)} waiting for your server again.`;
  state.sending = count;
}

/** @type {(test: import("./deliveries.js").DeliveryHistory) => HTMLElement} What a test proves. */
export function verdict({ status, diagnosis, username }) {
  const { test_is_like_event, carries } = state.endpoint;
  /** @type {(tone: string, title: string, ...words: Child[]) => HTMLElement} */
  const box = (tone, title, ...words) =>
    h("p", { class: `verdict ${tone}`, role: "status" }, h("strong", {}, title), ...words);
  if (status === "pending")
    return box(
      "retry",
      "The test is waiting.",
      `It is a vote for ${username}. Have your server ask for that player's vote.`,
    );
  if (!test_is_like_event) {
    const proves =
      "A test is a POST, and your votes are sent by GET. So it does not show whether votes arrive. The first line of this page does.";
    return box("retry", status === "delivered" ? "The test got through." : "The test failed.", proves);
  }
  if (status !== "delivered") return box("fail", `The test failed${diagnosis ? `: ${diagnosis.title}` : ""}.`);
  if (diagnosis) return box("retry", `The test was sent: ${diagnosis.title}.`);
  return box(
    "ok",
    "The test got through.",
    carries === "vote"
      ? "Your server accepts what the site sends. Only a real vote shows that the reward is given."
      : "Your server accepts what the site sends.",
  );
}
