// Dialogs and forms. In a frame only a part of the page may be on the screen, so they open in that part.

import { h, showBusy, sleep } from "./dom.js";
import { ApiError } from "./http.js";
import { errorWords } from "./words.js";

/** @typedef {import("./dom.js").Child} Child */

const LEAST_ROOM_PX = 420;
const SITES_HEADER_PX = 100;

/** @type {() => Promise<{top: number, bottom: number}>} The part of this window that is on the screen. */
export async function visiblePart() {
  const whole = { top: 0, bottom: window.innerHeight };
  if (window.top === window) return whole;
  const probe = document.body.appendChild(h("div", { class: "viewport" }));
  /** @type {Promise<DOMRectReadOnly>} */
  const seen = new Promise((resolve) => {
    new IntersectionObserver(([entry], observer) => {
      observer.disconnect();
      resolve(entry.intersectionRect);
    }).observe(probe);
  });
  // A hidden tab reports nothing.
  const part = await Promise.race([seen, sleep(500)]);
  probe.remove();
  return part?.height ? part : whole;
}

/** @type {(dialog: HTMLDialogElement) => Promise<void>} */
export async function showModal(dialog) {
  let part = await visiblePart();
  if (part.bottom - part.top < Math.min(LEAST_ROOM_PX, window.innerHeight)) {
    document.activeElement?.scrollIntoView({ block: "center" });
    part = await visiblePart();
  }
  // The site may have a header that stays on top of its frame.
  const top = part.top > 0 && part.bottom - part.top > LEAST_ROOM_PX ? part.top + SITES_HEADER_PX : part.top;
  dialog.style.setProperty("--visible-top", `${top}px`);
  dialog.style.setProperty("--visible-bottom", `${window.innerHeight - part.bottom}px`);
  if (!dialog.open) dialog.showModal();
}

// The second half of a double click must not answer the dialog that the first half has opened.
document.addEventListener(
  "click",
  (event) => {
    if (event.detail > 1 && event.target instanceof Element && event.target.matches("button[value], dialog")) {
      event.preventDefault();
      event.stopImmediatePropagation();
    }
  },
  true,
);

/**
 * A form whose button runs `submit` once at a time. What goes wrong is shown beside the button.
 * @type {(content: Child[], yes: HTMLElement, no: Child, submit: () => unknown) => HTMLFormElement}
 */
export function actionForm(content, yes, no, submit) {
  const error = h("p", { class: "error", role: "alert" });
  const end = h("div", { class: "fields form-end" }, error, h("div", { class: "buttons" }, yes, no));
  const form = h("form", { class: "form" }, ...content, end);
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (yes.ariaBusy) return;
    showBusy(yes, true);
    error.textContent = "";
    for (const field of form.querySelectorAll("[aria-invalid]")) field.ariaInvalid = null;
    try {
      await submit();
    } catch (problem) {
      error.textContent = errorWords(problem);
      const field =
        problem instanceof ApiError && problem.field
          ? form.querySelector(`[name="${CSS.escape(problem.field)}"]`)
          : null;
      if (field instanceof HTMLElement) {
        field.ariaInvalid = "true";
        field.closest("details")?.setAttribute("open", "");
        field.focus();
      }
      end.scrollIntoView({ block: "nearest" });
    }
    showBusy(yes, false);
  };
  return form;
}

/**
 * Asks in a dialog, since a frame may not use the browser's own. It stays open until `submit` has
 * succeeded, and gives its result. `null` if it is closed before that.
 * @template [T=true]
 * @param {{title: string, yes: string, no?: string, style?: string, submit?: () => T | Promise<T>}} question
 * @param {...Child} content
 * @returns {Promise<?T>}
 */
export async function ask({ title, yes, no = "Close", style = "primary", submit }, ...content) {
  const dialog = h("dialog", { class: "prompt", "aria-label": title });
  const confirm = h("button", { value: "yes", class: style }, yes);
  const close = h("button", { value: "no", type: "button" }, no);
  /** @type {Promise<?T>} */
  const answer = new Promise((resolve) => {
    /** @type {Promise<?T>} */
    let result = Promise.resolve(null);
    const run = async () => {
      const running = Promise.resolve(submit ? submit() : /** @type {T} */ (true));
      // The dialog may be closed meanwhile, and the result may hold the only copy of a secret.
      result = running.catch(() => null);
      await running;
      dialog.close();
    };
    dialog.append(actionForm([h("h2", {}, title), ...content], confirm, close, run));
    close.onclick = () => dialog.close();
    dialog.onclose = () => {
      dialog.remove();
      resolve(result);
    };
  });
  // So that a key which is held down destroys nothing.
  if (style === "danger" && !dialog.querySelector("input, select")) close.autofocus = true;
  await showModal(document.body.appendChild(dialog));
  return answer;
}

/** @type {(element: HTMLElement) => Promise<string>} Copies its text, and returns what to say of that. */
export async function copy(element) {
  getSelection()?.selectAllChildren(element);
  // A frame may use the clipboard only with the site's leave, but may always copy a selection.
  const isCopied =
    document.execCommand("copy") ||
    (await navigator.clipboard?.writeText(element.textContent ?? "").then(
      () => true,
      () => false,
    ));
  if (!isCopied)
    throw new Error(
      "It was not copied, because the browser does not allow that here. The text is selected, so copy it yourself.",
    );
  getSelection()?.removeAllRanges();
  return "Copied.";
}

/** @type {(title: string, note: string, text: string) => Promise<void>} Shows a text until its reader says that it is safe. */
export async function showToCopy(title, note, text) {
  const shown = h("pre", { id: "to-copy", tabindex: "0" }, text);
  const result = h("p", { role: "status" });
  const copyIt = h("button", { type: "button", value: "copy", class: "primary", autofocus: "" }, "Copy");
  copyIt.onclick = () =>
    copy(shown).then(
      (words) => Object.assign(result, { className: "", textContent: words }),
      (error) => Object.assign(result, { className: "error", textContent: errorWords(error) }),
    );
  const done = h("button", { type: "button", value: "no" }, "Done");
  const dialog = h(
    "dialog",
    { class: "prompt", "aria-label": title },
    h(
      "div",
      { class: "form" },
      h("h2", {}, title),
      h("p", {}, note),
      shown,
      result,
      h("div", { class: "buttons" }, copyIt, done),
    ),
  );
  done.onclick = () => dialog.close();
  dialog.oncancel = (event) => event.preventDefault();
  await showModal(document.body.appendChild(dialog));
  await new Promise((resolve) => dialog.addEventListener("close", resolve));
  dialog.remove();
}
