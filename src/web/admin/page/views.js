// The parts of the operator's page that the portal does not have.

import { CHIPS } from "./deliveries.js";
import { button, cells, fullTime, h, number, relativeTime, table, words } from "./dom.js";

/** @typedef {import("./deliveries.js").Status} Status */

/** @type {Record<string, string>} */
const ENDPOINT_TONES = { healthy: "ok", failing: "fail", paused: "retry" };

/** @type {Record<import("./api.js").Outcome, string>} */
const OUTCOME_TONES = { delivered: "ok", failed: "retry", exhausted: "fail", skipped: "skip" };

/** @type {[import("./api.js").Outcome, string][]} */
const OUTCOMES = [["delivered", "Accepted"], ["failed", "Failed, with a retry"], ["exhausted", "Failed for good"], ["skipped", "Not sent"]];

/** @type {(counts: Record<Status, number>) => HTMLElement[]} */
export function tiles(counts) {
  /** @type {[string, Status[]][]} */
  const groups = [["Delivered", ["delivered"]], ["Waiting", ["pending", "sending"]], ["Failed, will retry", ["failed"]], ["Exhausted", ["exhausted"]], ["Skipped", ["skipped"]]];
  return groups.map(([label, statuses]) => {
    const count = statuses.reduce((sum, status) => sum + counts[status], 0);
    return button("filter", statuses.join(), `tile ${CHIPS[statuses[0]].tone}`, h("span", { class: "dot" }, label), h("strong", {}, number(count)));
  });
}

/** @type {(activity: import("./api.js").Activity) => HTMLElement[]} */
export const legend = ({ buckets }) =>
  OUTCOMES.map(([key, label]) => h("li", { class: `dot ${OUTCOME_TONES[key]}` }, `${label} ${number(buckets.reduce((sum, bucket) => sum + bucket[key], 0))}`));

/** @type {(activity: import("./api.js").Activity) => HTMLElement[]} */
export function chart({ buckets, bucket_seconds }) {
  const tallest = Math.max(2, ...buckets.map((bucket) => OUTCOMES.reduce((sum, [key]) => sum + bucket[key], 0)));
  const step = 2 * 10 ** Math.floor(Math.log10(tallest / 2));
  const top = Math.ceil(tallest / step) * step;
  const columns = buckets.map((bucket) => {
    const present = OUTCOMES.filter(([key]) => bucket[key] > 0);
    const parts = present.map(([key]) => {
      const part = h("i", { class: OUTCOME_TONES[key] });
      part.style.height = `${(100 * bucket[key]) / top}%`;
      return part;
    });
    const title = [fullTime(bucket.at), ...present.map(([key, label]) => `${label}: ${number(bucket[key])}`)].join("\n");
    return h("div", { class: "column", title }, ...parts);
  });
  /** @type {Intl.DateTimeFormatOptions} */
  const format = bucket_seconds > 3600 ? { month: "short", day: "numeric" } : { timeStyle: "short" };
  const ticks = [0, 1, 2, 3].map((quarter) => new Date(buckets[(quarter * buckets.length) / 4].at).toLocaleString(undefined, format));
  return [
    h("div", { class: "scale", "aria-hidden": "true" }, ...[top, top / 2, 0].map((value) => h("span", {}, number(value)))),
    h("div", { class: "bars", role: "img", "aria-label": "Attempts over time, by outcome" }, ...columns),
    h("div", { class: "axis", "aria-hidden": "true" }, ...[...ticks, "now"].map((tick) => h("span", {}, tick))),
  ];
}

/** @type {(groups: import("./api.js").ProblemGroup[]) => HTMLElement[]} */
export function problems(groups) {
  return groups.map(({ code, title, message, count }) => {
    const label = `${number(count)} ${count === 1 ? "endpoint" : "endpoints"}: ${title}`;
    return h("li", {}, button("diagnosis", code, "link", label), h("span", { class: "muted", title: message }, message));
  });
}

/** @type {(all: import("./api.js").Endpoint[], overview: import("./api.js").Overview) => HTMLElement} */
export function endpoints(all, overview) {
  const titles = new Map(overview.problems.map(({ code, title }) => [code, title]));
  const rows = all.map(({ name, state, source, diagnosis, consecutive_failures: failures, last_at, last_status_code }) => {
    const last = last_at ? h("span", {}, last_status_code !== null && `${last_status_code} · `, relativeTime(last_at)) : h("span", { class: "muted" }, "no request yet");
    const health = h("span", { class: `chip ${ENDPOINT_TONES[state] ?? "skip"}` }, words(state));
    const why = [diagnosis && titles.get(diagnosis), failures > 1 && `${number(failures)} in a row`].filter(Boolean).join(", ");
    const actions = h(
      "span",
      { class: "actions" },
      source === "api" && button("edit", name, "", "Edit"),
      overview.has_portal && button("link", name, "", "Link"),
      button("test", name, "", "Test"),
      state === "paused" ? button("resume", name, "", "Resume") : button("pause", name, "", "Pause"),
    );
    return h("tr", {}, ...cells(health, button("endpoint", name, "link", name), why, last, actions));
  });
  return table("endpoints", ["Health", "Endpoint", "Diagnosis", "Last result", "Actions"], rows, "No endpoint matches.");
}

/** @type {(all: import("./api.js").Queue[]) => HTMLElement} */
export function queues(all) {
  const rows = all.map(({ name, messages }) => h("tr", {}, ...cells(h("code", {}, name), messages === null ? "unknown" : number(messages))));
  return table("queues", ["Queue", "Messages waiting"], rows, "No queues.");
}

/** @type {(overview: import("./api.js").Overview) => string} */
export function cluster({ role, leader, standbys }) {
  const others = standbys.map(({ name, lag_seconds }) => `${name} is a standby, ${lag_seconds} s behind.`);
  return [
    leader ? `${leader} leads.` : "There is no leader.",
    ...(others.length ? others : ["There is no standby."]),
    ...(role === "standby" ? ["This machine is a standby, so make changes on the leader."] : []),
  ].join(" ");
}
