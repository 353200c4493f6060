// Makes and swaps elements, for both pages. Text only ever goes in as text nodes, never as HTML.

/** @typedef {Node | string | null | undefined | false} Child */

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

/** @type {Set<string>} The controls whose action is running. They stay busy when they are drawn again. */
export const busyControls = new Set();

/** @type {(action?: string, target?: string) => string} */
export const controlKey = (action = "", target = "") => `${action} ${target}`;

/** @type {(action: string, target: string, style: string, ...children: Child[]) => HTMLElement} */
export function button(action, target, style, ...children) {
  const element = h(
    "button",
    { type: "button", class: style, "data-action": action, "data-target": target },
    ...children,
  );
  showBusy(element, busyControls.has(controlKey(action, target)));
  return element;
}

/** @type {(control: Element, isBusy: boolean) => void} A disabled button would lose the keyboard's place. */
export function showBusy(control, isBusy) {
  control.ariaBusy = control.ariaDisabled = isBusy ? "true" : null;
}

/** @type {(style: string, headings: string[], rows: HTMLElement[], empty: string) => HTMLElement} */
export function table(style, headings, rows, empty) {
  const head = h("thead", {}, h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading))));
  // A narrow screen has no row of headings.
  for (const row of rows) {
    for (const [index, cell] of [...row.children].entries()) cell.setAttribute("data-label", headings[index]);
  }
  return rows.length ? h("table", { class: style }, head, h("tbody", {}, ...rows)) : h("p", { class: "empty" }, empty);
}

/** @type {(...contents: Child[]) => HTMLElement[]} */
export const cells = (...contents) => contents.map((content) => h("td", {}, content));

/**
 * Brings a container's content up to date. What has not changed stays, so that a click which has
 * begun, a selection and the keyboard's place all survive.
 * @type {(container: HTMLElement, children: Child[]) => void}
 */
export function render(container, children) {
  const focused = container.contains(document.activeElement)
    ? /** @type {HTMLElement} */ (document.activeElement)
    : null;
  const forSameTarget = () =>
    [...container.querySelectorAll("button")].filter((button) => button.dataset.target === focused?.dataset.target);
  const place = forSameTarget().indexOf(/** @type {HTMLButtonElement} */ (focused));
  update(container, h("div", {}, ...children));
  if (!focused || focused.isConnected) return;
  const same = forSameTarget();
  const successor = same.find((button) => button.dataset.action === focused.dataset.action) ?? same.at(place);
  if (!successor) container.tabIndex = -1;
  (successor ?? container).focus({ preventScroll: true });
}

/** @type {(shown: Node, wanted: Node) => void} */
function update(shown, wanted) {
  const children = [...wanted.childNodes];
  for (const [index, child] of children.entries()) {
    const old = shown.childNodes[index];
    if (!old) shown.appendChild(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) update(old, child);
    else old.replaceWith(child);
  }
  while (shown.childNodes.length > children.length) shown.lastChild?.remove();
}

/** @type {(label: string, control: HTMLElement, help?: Child) => HTMLElement} */
export const labelled = (label, control, help) =>
  h("label", {}, h("span", {}, label), control, help && h("small", { class: "muted" }, help));

/** @type {(name: string, value?: string, more?: Record<string, string>) => HTMLInputElement} For text that must stay as it is typed. */
export const input = (name, value = "", more = {}) =>
  h("input", { name, value, autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...more });

/** @type {(name: string, value?: string, more?: Record<string, string>) => HTMLTextAreaElement} */
export const textarea = (name, value = "", more = {}) =>
  h("textarea", { name, rows: "3", autocapitalize: "off", spellcheck: "false", ...more }, value);

/** @type {(name: string, options: string[][], chosen: string) => HTMLSelectElement} Each option is a value and its label. */
export function select(name, options, chosen) {
  const element = h("select", { name }, ...options.map(([value, label]) => h("option", { value }, label ?? value)));
  element.selectedIndex = Math.max(
    0,
    options.findIndex(([value]) => value === chosen),
  );
  return element;
}

/** @type {(facts: [string, Child][]) => HTMLElement} Leaves out those with no value. */
export const factList = (facts) =>
  h("dl", {}, ...facts.flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, value)] : [])));

/** @type {(name: string, text: string) => void} */
export function download(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @type {(element: HTMLElement) => void} For a part of the page that a control has just changed. */
export function reveal(element) {
  element.tabIndex = -1;
  element.focus({ preventScroll: true });
  element.scrollIntoView({ block: "start" });
}

/** @type {(milliseconds: number) => Promise<void>} */
export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @type {(work: () => unknown, everyMs: () => number) => Promise<never>} */
export async function repeatWhileVisible(work, everyMs) {
  document.addEventListener("visibilitychange", () => document.hidden || work());
  for (;;) {
    // An action may shorten the wait that has begun.
    for (let waited = 0; waited < everyMs(); waited += 500) await sleep(500);
    if (!document.hidden) await work();
  }
}
