// Turns data into elements. Text only ever goes in as text nodes, never as HTML.

/**
 * @typedef {import("./api.js").Status} Status
 * @typedef {Node | string | null | false} Child
 */

/** @type {Record<Status, [tone: string, word: string]>} */
const CHIPS = {
  delivered: ["ok", "ok"],
  failed: ["retry", "retry"],
  exhausted: ["fail", "fail"],
  skipped: ["skip", "skipped"],
  pending: ["wait", "waiting"],
  sending: ["wait", "sending"],
};

/** @type {Record<string, string>} */
const ENDPOINT_TONES = { healthy: "ok", failing: "fail", paused: "retry" };

/** @type {[import("./api.js").Outcome, string][]} */
const OUTCOMES = [["delivered", "Delivered"], ["failed", "Failed attempts"], ["exhausted", "Exhausted"], ["skipped", "Skipped"]];

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  for (const child of children) {
    if (child) element.append(child);
  }
  return element;
}

/** @type {(action: string, target: string, style: string, ...children: Child[]) => HTMLElement} */
const button = (action, target, style, ...children) =>
  h("button", { type: "button", class: style, "data-action": action, "data-target": target }, ...children);

/** @type {(text: ?string) => string} */
const words = (text) => text?.replaceAll("_", " ") ?? "";

/** @type {(count: number) => string} */
export const number = (count) => count.toLocaleString();

/** @type {(at: string) => string} */
const fullTime = (at) => new Date(at).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @type {(at: string) => HTMLElement} */
function relativeTime(at) {
  const seconds = (Date.parse(at) - Date.now()) / 1000;
  /** @type {[number, Intl.RelativeTimeFormatUnit][]} */
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const unit = units.find(([size]) => Math.abs(seconds) >= size);
  const soon = seconds > 1 ? "in a moment" : "just now";
  const text = unit ? new Intl.RelativeTimeFormat("en", { style: "narrow" }).format(Math.round(seconds / unit[0]), unit[1]) : soon;
  return h("time", { class: "muted", datetime: at, title: fullTime(at) }, text);
}

/** @type {(status: Status, code: ?number, tries?: number) => HTMLElement} */
function chip(status, code, tries = 0) {
  const [tone, word] = CHIPS[status];
  const parts = [word, code && String(code), tries > 0 && `${tries} ${tries === 1 ? "try" : "tries"}`];
  return h("span", { class: `chip ${tone}` }, ...parts.map((part) => (part ? h("span", {}, part) : null)));
}

/** @type {(style: string, headings: string[], rows: HTMLElement[], empty: string) => HTMLElement} */
function table(style, headings, rows, empty) {
  const head = h("thead", {}, h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading))));
  return rows.length ? h("table", { class: style }, head, h("tbody", {}, ...rows)) : h("p", { class: "empty" }, empty);
}

/** @type {(...contents: Child[]) => HTMLElement[]} */
const cells = (...contents) => contents.map((content) => h("td", {}, content));

/** @type {(counts: Record<Status, number>) => HTMLElement[]} */
export function tiles(counts) {
  /** @type {[string, Status[]][]} */
  const groups = [["Delivered", ["delivered"]], ["Retrying", ["failed"]], ["Waiting", ["pending", "sending"]], ["Exhausted", ["exhausted"]], ["Skipped", ["skipped"]]];
  return groups.map(([label, statuses]) => {
    const count = statuses.reduce((sum, status) => sum + counts[status], 0);
    return button("filter", statuses.join(), `tile ${CHIPS[statuses[0]][0]}`, h("span", { class: "dot" }, label), h("strong", {}, number(count)));
  });
}

/** @type {(activity: import("./api.js").Activity) => HTMLElement[]} */
export const legend = ({ buckets }) =>
  OUTCOMES.map(([key, label]) => h("li", { class: `dot ${CHIPS[key][0]}` }, `${label} ${number(buckets.reduce((sum, bucket) => sum + bucket[key], 0))}`));

/** @type {(activity: import("./api.js").Activity) => HTMLElement[]} */
export function chart({ buckets, bucket_seconds }) {
  const tallest = Math.max(2, ...buckets.map((bucket) => OUTCOMES.reduce((sum, [key]) => sum + bucket[key], 0)));
  const step = 2 * 10 ** Math.floor(Math.log10(tallest / 2));
  const top = Math.ceil(tallest / step) * step;
  const columns = buckets.map((bucket) => {
    const present = OUTCOMES.filter(([key]) => bucket[key] > 0);
    const parts = present.map(([key]) => {
      const part = h("i", { class: CHIPS[key][0] });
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

/** @type {(all: import("./api.js").Delivery[], empty: string) => HTMLElement} */
export function deliveries(all, empty) {
  const rows = all.map((delivery) => {
    const { id, status, status_code, attempts, next_attempt_at } = delivery;
    const note = next_attempt_at ? h("span", { class: "muted" }, "next try ", relativeTime(next_attempt_at)) : h("span", { class: "muted" }, words(delivery.reason));
    const name = button("open", id, "link", delivery.username ?? delivery.event_id ?? "Unreadable message");
    const row = cells(chip(status, status_code, attempts), name, delivery.endpoint ?? "–", delivery.event ?? "–", note, relativeTime(delivery.created_at));
    return h("tr", { class: "opens", "data-action": "open", "data-target": id }, ...row);
  });
  return table("deliveries", ["Result", "Player or event id", "Endpoint", "Event", "Detail", "Received"], rows, empty);
}

/** @type {(all: import("./api.js").Endpoint[]) => HTMLElement} */
export function endpoints(all) {
  const rows = all.map(({ name, state, protocol, consecutive_failures: failures, last_at, last_status_code }) => {
    const toggle = state === "paused" ? button("resume", name, "", "Resume") : button("pause", name, "", "Pause");
    const last = last_at ? h("span", {}, `${last_status_code ?? "no reply"} · `, relativeTime(last_at)) : h("span", { class: "muted" }, "no request yet");
    const health = h("span", { class: `chip ${ENDPOINT_TONES[state] ?? "skip"}` }, words(state));
    const streak = failures ? `${number(failures)} failed in a row` : h("span", { class: "muted" }, "no failures");
    return h("tr", {}, ...cells(health, button("endpoint", name, "link", name), protocol, last, streak, h("span", {}, button("test", name, "", "Send test"), toggle)));
  });
  return table("endpoints", ["Health", "Endpoint", "Protocol", "Last result", "Failures", "Actions"], rows, "No endpoint matches.");
}

/** @type {(all: import("./api.js").Queue[]) => HTMLElement} */
export function queues(all) {
  const rows = all.map(({ name, messages }) => h("tr", {}, ...cells(h("code", {}, name), messages === null ? "unknown" : number(messages))));
  return table("queues", ["Queue", "Messages waiting"], rows, "No queues.");
}

/** @type {(attempt: import("./api.js").Attempt) => HTMLElement} */
function attemptEntry({ at, attempt, status, reason, status_code, duration_ms, error, response }) {
  const facts = [words(reason), duration_ms !== null && `${number(duration_ms)} ms`].filter(Boolean).join(" · ");
  const title = h("strong", {}, attempt ? `Attempt ${attempt}` : "Not sent");
  const head = h("div", {}, title, chip(status, status_code), h("span", { class: "muted" }, facts), h("time", { class: "muted" }, fullTime(at)));
  return h("li", { class: CHIPS[status][0] }, head, error && h("p", {}, error), response && h("pre", {}, response));
}

/** @type {(story: import("./api.js").DeliveryHistory) => HTMLElement} */
export function story(story) {
  /** @type {[string, Child][]} */
  const facts = [
    ["Status", [story.status, words(story.reason)].filter(Boolean).join(", ")],
    ["Endpoint", story.endpoint],
    ["Event", story.event],
    ["Event id", story.event_id && h("code", {}, story.event_id)],
    ["Delivery id", h("code", {}, story.id)],
    ["Received", fullTime(story.created_at)],
    ["Next try", story.next_attempt_at && fullTime(story.next_attempt_at)],
    ["Replays", story.run > 1 && number(story.run - 1)],
    ["Duplicates", story.duplicates > 0 && number(story.duplicates)],
  ];
  const title = h("div", {}, h("h2", {}, story.username ?? story.event ?? "Unreadable message"), chip(story.status, story.status_code, story.attempts));
  const advice = h("section", { class: "advice" }, h("h3", {}, "What to try"), h("ul", {}, ...story.advice.map((line) => h("li", {}, line))));
  const close = button("close", "", "", "Close");
  close.autofocus = true;
  return h(
    "article",
    {},
    h("header", {}, title, story.replayable && button("replay", story.id, "primary", "Replay"), close),
    story.advice.length > 0 && advice,
    h("section", {}, h("dl", {}, ...facts.flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, value)] : [])))),
    story.history.length > 0 && h("section", {}, h("h3", {}, "Attempts"), h("ol", { class: "timeline" }, ...story.history.map(attemptEntry))),
    h("section", {}, h("h3", {}, "Event"), h("pre", {}, story.body)),
  );
}
