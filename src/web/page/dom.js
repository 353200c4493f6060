// Makes and swaps elements, for both pages. Text only ever goes in as text nodes, never as HTML.

/** @typedef {Node | string | null | undefined | false} Child */

let toastTimer = 0;

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, attributes, ...children) {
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
export const button = (action, target, style, ...children) =>
  h("button", { type: "button", class: style, "data-action": action, "data-target": target }, ...children);

/** @type {(text: ?string) => string} */
export const words = (text) => text?.replaceAll("_", " ") ?? "";

/** @type {(count: number) => string} */
export const number = (count) => count.toLocaleString();

/** @type {(at: string) => string} */
export const fullTime = (at) => new Date(at).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @type {(at: string) => HTMLElement} */
export function relativeTime(at) {
  const seconds = (Date.parse(at) - Date.now()) / 1000;
  /** @type {[number, Intl.RelativeTimeFormatUnit][]} */
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const unit = units.find(([size]) => Math.abs(seconds) >= size);
  const soon = seconds > 1 ? "in a moment" : "just now";
  const text = unit ? new Intl.RelativeTimeFormat("en", { style: "narrow" }).format(Math.round(seconds / unit[0]), unit[1]) : soon;
  return h("time", { class: "muted", datetime: at, title: fullTime(at) }, text);
}

/** @type {(style: string, headings: string[], rows: HTMLElement[], empty: string) => HTMLElement} */
export function table(style, headings, rows, empty) {
  const head = h("thead", {}, h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading))));
  return rows.length ? h("table", { class: style }, head, h("tbody", {}, ...rows)) : h("p", { class: "empty" }, empty);
}

/** @type {(...contents: Child[]) => HTMLElement[]} */
export const cells = (...contents) => contents.map((content) => h("td", {}, content));

/**
 * Swaps in new content only if it differs, and keeps the keyboard's place in it.
 * @param {HTMLElement} container
 * @param {HTMLElement[]} children
 */
export function render(container, children) {
  if (children.length === container.children.length && children.every((child, index) => child.isEqualNode(container.children[index]))) return;
  const focused = container.contains(document.activeElement) ? /** @type {HTMLElement} */ (document.activeElement).dataset : null;
  container.replaceChildren(...children);
  if (!focused) return;
  const same = [...container.querySelectorAll("button")].filter((button) => button.dataset.target === focused.target);
  (same.find((button) => button.dataset.action === focused.action) ?? same.at(-1))?.focus({ preventScroll: true });
}

/** @type {(message: string) => void} */
export function toast(message) {
  const element = byId("toast");
  element.textContent = message;
  // Shown anew, to be above a dialog that opened since.
  element.togglePopover(false);
  element.togglePopover(true);
  clearTimeout(toastTimer);
  toastTimer = window.setTimeout(() => element.togglePopover(false), 5000);
}

/**
 * Asks in a dialog, since a frame may not use the browser's own.
 * @type {(title: string, yes: string, ...content: Child[]) => Promise<boolean>}
 */
export function ask(title, yes, ...content) {
  const buttons = h("div", { class: "buttons" }, h("button", { value: "yes", class: "primary" }, yes), h("button", { value: "no" }, "Close"));
  const dialog = h("dialog", { class: "prompt", "aria-label": title }, h("form", { method: "dialog" }, h("h2", {}, title), ...content, buttons));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/** @type {(title: string, note: string, text: string) => Promise<void>} Shows a text that is there to be copied. */
export async function showToCopy(title, note, text) {
  const field = h("input", { id: "to-copy", readonly: "", value: text, "aria-label": title });
  field.onfocus = () => field.select();
  while (await ask(title, "Copy", h("p", {}, note), field)) {
    const isCopied = await navigator.clipboard?.writeText(text).then(() => true, () => false);
    toast(isCopied ? "Copied." : "The browser does not allow that here. Select the text and copy it.");
    if (isCopied) return;
  }
}

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const labelled = (label, control) => h("label", {}, h("span", { class: "muted" }, label), control);

/** @type {(name: string, options: string[][], chosen: string) => HTMLSelectElement} Each option is a value and its label. */
export function select(name, options, chosen) {
  const element = h("select", { name }, ...options.map(([value, label]) => h("option", { value }, label ?? value)));
  element.value = chosen;
  return element;
}

/** @type {(facts: [string, Child][]) => HTMLElement} Leaves out those with no value. */
export const factList = (facts) => h("dl", {}, ...facts.flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, value)] : [])));

/**
 * Runs the action of each clicked control, shows what went wrong, and then calls `after`.
 * @type {(actions: Record<string, (target: string) => unknown>, after: () => unknown) => void}
 */
export function onActions(actions, after) {
  document.addEventListener("click", async (event) => {
    const control = /** @type {?HTMLElement} */ (/** @type {Element} */ (event.target).closest("[data-action]"));
    const { action, target = "" } = control?.dataset ?? {};
    if (!action) return;
    try {
      await actions[action](target);
    } catch (error) {
      toast(error instanceof Error ? error.message : String(error));
    }
    await after();
  });
}

/** @type {(work: () => unknown, everyMs: number) => Promise<never>} */
export async function repeatWhileVisible(work, everyMs) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, everyMs));
    if (!document.hidden) await work();
  }
}
