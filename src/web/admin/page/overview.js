// The top of the operator's page: the daemon's state, the counts, the problems and the chart.

import { chip } from "./deliveries.js";
import { button, byId, h, render } from "./dom.js";
import { amount, fullTime, number, STATUS_FILTERS, STATUSES } from "./words.js";

/**
 * @typedef {import("./api.js").Overview} Overview
 * @typedef {import("./api.js").Activity} Activity
 */

/** @type {import("./api.js").Outcome[]} */
const OUTCOMES = ["delivered", "failed", "exhausted", "skipped"];

/** @type {(counts: Overview["counts"]) => HTMLElement[]} */
function tiles(counts) {
  /** @type {(filter: string, tone: string, count: number, note?: string) => HTMLElement} */
  const tile = (filter, tone, count, note) =>
    button(
      "filter",
      filter,
      `tile ${tone}`,
      h("span", { class: "dot" }, STATUS_FILTERS[filter].label),
      h("strong", {}, number(count), note && h("small", { class: "muted" }, note)),
    );
  return [
    tile("delivered", "ok", counts.delivered),
    tile(
      "waiting",
      "retry",
      counts.pending + counts.sending + counts.failed,
      counts.failed ? ` (${number(counts.failed)} for a retry)` : "",
    ),
    tile("exhausted", "fail", counts.exhausted),
    tile("skipped", "skip", counts.skipped),
  ];
}

/** @type {(activity: Activity) => HTMLElement[]} */
const legend = ({ buckets }) =>
  OUTCOMES.map((key) =>
    h(
      "li",
      { class: `dot ${STATUSES[key].tone}` },
      `${STATUSES[key].word} ${number(buckets.reduce((sum, bucket) => sum + bucket[key], 0))}`,
    ),
  );

/** @type {(activity: Activity) => HTMLElement[]} */
function chart({ buckets, bucket_seconds }) {
  const tallest = Math.max(2, ...buckets.map((bucket) => OUTCOMES.reduce((sum, key) => sum + bucket[key], 0)));
  const step = 2 * 10 ** Math.floor(Math.log10(tallest / 2));
  const top = Math.ceil(tallest / step) * step;
  const columns = buckets.map((bucket) => {
    const present = OUTCOMES.filter((key) => bucket[key] > 0);
    const parts = present.map((key) => {
      const part = h("i", { class: STATUSES[key].tone });
      part.style.height = `${(100 * bucket[key]) / top}%`;
      return part;
    });
    const title = [fullTime(bucket.at), ...present.map((key) => `${STATUSES[key].word}: ${number(bucket[key])}`)].join(
      "\n",
    );
    return h("div", { class: "column", title }, ...parts);
  });
  /** @type {Intl.DateTimeFormatOptions} */
  const format = bucket_seconds > 3600 ? { month: "short", day: "numeric" } : { timeStyle: "short" };
  const ticks = [0, 1, 2, 3].map((quarter) =>
    new Date(buckets[(quarter * buckets.length) / 4].at).toLocaleString(undefined, format),
  );
  return [
    h(
      "div",
      { class: "scale", "aria-hidden": "true" },
      ...[top, top / 2, 0].map((value) => h("span", {}, number(value))),
    ),
    h("div", { class: "bars", role: "img", "aria-label": "Attempts over time, by outcome" }, ...columns),
    h("div", { class: "axis", "aria-hidden": "true" }, ...[...ticks, "now"].map((tick) => h("span", {}, tick))),
  ];
}

/** @type {(groups: import("./api.js").ProblemGroup[]) => HTMLElement[]} */
function problems(groups) {
  return groups.map(({ code, title, message, count, endpoints }) => {
    const label = `${amount(count, "endpoint")}: ${title}`;
    // These are in no list of endpoints, so each leads to its deliveries.
    if (code === "endpoint_removed")
      return h(
        "li",
        {},
        h("strong", {}, label),
        h(
          "span",
          { class: "muted" },
          message,
          ...endpoints.flatMap((name) => [" ", button("deliveries-of", name, "link", name)]),
        ),
      );
    return h("li", {}, button("diagnosis", code, "link", label), h("span", { class: "muted" }, message));
  });
}

/** @type {(overview: Overview) => import("./dom.js").Child[]} */
const cluster = ({ role, leader, standbys }) => [
  h("h2", {}, "Cluster"),
  leader ? chip({ tone: "ok", word: leader }, "leader") : chip({ tone: "fail", word: "No leader" }),
  ...standbys.map(({ name, lag_seconds }) =>
    chip({ tone: lag_seconds > 0 ? "retry" : "ok", word: name }, "standby", `${lag_seconds} s behind`),
  ),
  standbys.length === 0 && chip({ tone: "retry", word: "No standby" }),
  role === "standby" && h("span", {}, "This machine is a standby, so make changes on the leader."),
];

/** @type {(tone: string, word: string) => void} */
export function showHealth(tone, word) {
  Object.assign(byId("health"), { className: `health ${tone}`, textContent: word });
}

/** @type {(overview: Overview, activity: Activity) => void} */
export function showOverview(overview, activity) {
  if (overview.role === "standby") showHealth(overview.obstacles.length ? "fail" : "ok", "Standby");
  else if (!overview.ready) showHealth("fail", "Not delivering");
  else if (overview.role === "leader") showHealth("ok", "Leader");
  else showHealth("ok", overview.dry_run ? "Dry run" : "Live");
  const broken = overview.config_error
    ? [`The last reload failed, and the old config is in use: ${overview.config_error}`]
    : [];
  const notes = [...overview.obstacles, ...broken, ...overview.warnings];
  byId("obstacles").hidden = notes.length === 0;
  render(
    byId("obstacles"),
    notes.map((text) => h("p", {}, text)),
  );
  byId("cluster").hidden = !overview.role;
  render(byId("cluster"), overview.role ? cluster(overview) : []);
  render(byId("tiles"), tiles(overview.counts));
  byId("problems-card").hidden = overview.problems.length === 0;
  render(byId("problems"), problems(overview.problems));
  render(byId("legend"), legend(activity));
  render(byId("chart"), chart(activity));
  byId("footer").textContent = `hookhop ${overview.version} · prefix ${overview.prefix}`;
}
