// The one way to run what a control stands for: once, with the control busy, and its result beside it.

import { visiblePart } from "./dialogs.js";
import { busyControls, controlKey, h, showBusy } from "./dom.js";
import { errorWords } from "./words.js";

/** @typedef {(target: string, progress: (words: string) => void) => Promise<string | null | undefined | void>} Action It returns what to say. */

const GAP_PX = 8;
const SHOW_RESULT_MS = 12_000;

const note = h("p", { id: "note", role: "status", popover: "manual" });
let noteTimer = 0;

/** @type {() => void} */
function hideNote() {
  clearTimeout(noteTimer);
  if (note.isConnected) note.togglePopover(false);
  note.textContent = "";
}

/** @type {(key: string) => HTMLElement[]} */
const controlsFor = (key) =>
  [.../** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("button[data-action]"))].filter(
    ({ dataset }) => controlKey(dataset.action, dataset.target) === key,
  );

/** @type {(words: string, style: "result" | "progress" | "failure", beside: DOMRect) => Promise<void>} */
async function say(words, style, beside) {
  const visible = await visiblePart();
  hideNote();
  // Anything outside an open dialog is hidden from screen readers.
  ([...document.querySelectorAll("dialog[open]")].at(-1) ?? document.body).append(note);
  Object.assign(note, { className: `note ${style}`, textContent: words });
  Object.assign(note.style, { top: "0", left: "0" });
  note.togglePopover(true);
  const { width, height } = note.getBoundingClientRect();
  const fitsBelow = beside.bottom + height + 2 * GAP_PX <= visible.bottom;
  const wanted = fitsBelow ? beside.bottom + GAP_PX : beside.top - height - GAP_PX;
  const top = Math.max(visible.top + GAP_PX, Math.min(wanted, visible.bottom - height - GAP_PX));
  const left = Math.max(GAP_PX, Math.min(beside.left, document.documentElement.clientWidth - width - GAP_PX));
  Object.assign(note.style, { top: `${top + window.scrollY}px`, left: `${left + window.scrollX}px` });
  if (style === "result") noteTimer = window.setTimeout(hideNote, SHOW_RESULT_MS);
}

/** @type {(control: HTMLElement, action: Action, after: (control: HTMLElement) => unknown) => Promise<void>} */
async function run(control, action, after) {
  const key = controlKey(control.dataset.action, control.dataset.target);
  if (busyControls.has(key)) return;
  // The control may be drawn again meanwhile, or be gone.
  let place = control.getBoundingClientRect();
  const currentPlace = () => {
    const shown = [control, ...controlsFor(key)].find((it) => it.checkVisibility());
    place = shown?.getBoundingClientRect() ?? place;
    return place;
  };
  busyControls.add(key);
  showBusy(control, true);
  /** @type {Promise<unknown>} */
  let said = Promise.resolve();
  /** @type {(words: string, style: "result" | "progress" | "failure") => void} */
  const sayInTurn = (words, style) => {
    said = said.then(() => (words ? say(words, style, currentPlace()) : hideNote()));
  };
  const result = await action(control.dataset.target ?? "", (words) => sayInTurn(words, "progress")).then(
    (words) => ({ words: words ?? "", style: /** @type {const} */ ("result") }),
    (error) => ({ words: errorWords(error), style: /** @type {const} */ ("failure") }),
  );
  // A failure is said at once, since the page may not be able to update either.
  const updated = after(control);
  if (result.style === "result") await updated;
  busyControls.delete(key);
  for (const it of [control, ...controlsFor(key)]) showBusy(it, false);
  sayInTurn(result.words, result.style);
}

/**
 * `moves` only change the view. `actions` do something, and `after` is called when one has ended.
 * @type {(handlers: {moves: Record<string, (target: string) => unknown>, actions: Record<string, Action>, after: (control: HTMLElement) => unknown}) => void}
 */
export function onControls({ moves, actions, after }) {
  document.addEventListener("click", (event) => {
    const control = /** @type {?HTMLElement} */ (/** @type {Element} */ (event.target).closest("[data-action]"));
    const { action = "", target = "" } = control?.dataset ?? {};
    // The second half of a double click may land on another control than the first did.
    if (!control || (event.detail > 1 && action !== "page")) return;
    hideNote();
    if (action in moves) moves[action](target);
    else run(control, actions[action], after);
  });
  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape") hideNote();
    if (event.repeat && event.key === "Enter") event.preventDefault();
  });
}
