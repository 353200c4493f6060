// Which page of a list is shown, and keeping its rows still while someone aims at one.

import { button } from "./dom.js";

/** @typedef {import("./view.js").View} View */

/** @type {(view: View) => string[]} Where each page after the first starts. */
const starts = (view) => view.get("pages").split(",").filter(Boolean);

/** @type {(view: View) => string} */
export const pageStart = (view) => starts(view).at(-1) ?? "";

/** @type {(view: View, start: string) => unknown} With no start, it goes one page back. */
export const turnPage = (view, start) =>
  view.change({ pages: (start ? [...new Set([...starts(view), start])] : starts(view).slice(0, -1)).join() });

/** @type {(view: View, next: ?number) => import("./dom.js").Child[]} */
export function pageButtons(view, next) {
  const page = starts(view).length + 1;
  return [
    page > 1 && button("page", "", "", "Previous"),
    (page > 1 || next !== null) && `Page ${page}`,
    next !== null && button("page", String(next), "", "Next"),
  ];
}

export class SteadyList {
  /** @type {?{query: string, rows: Map<string, object>, next: ?number}} */
  #shown = null;

  /**
   * @param {HTMLElement} element
   * @param {HTMLElement} newsButton Shown while other rows are held back.
   */
  constructor(element, newsButton) {
    this.element = element;
    this.newsButton = newsButton;
  }

  /** A finger gives no sign before it lands, so rows never move by themselves on a touch screen. */
  get isAimedAt() {
    return (
      this.element.matches(":hover, :has(:focus-visible)") ||
      document.querySelector("dialog[open]") !== null ||
      matchMedia("(pointer: coarse)").matches
    );
  }

  /** Lets the next rows take their places. */
  release() {
    this.#shown = null;
  }

  /**
   * The rows to show: the fresh ones, or the earlier ones in their places. One that is no longer
   * on this page gets `isOld`.
   * @template {object} Row
   * @param {string} query What was asked for. Another list is never held back.
   * @param {{rows: Row[], next: ?number}} fresh
   * @param {(row: Row) => string} keyOf
   * @returns {{rows: Row[], next: ?number}}
   */
  rowsFor(query, fresh, keyOf) {
    const rows = new Map(fresh.rows.map((row) => [keyOf(row), row]));
    const held = this.#shown?.query === query && this.#shown.rows.size > 0 && this.isAimedAt ? this.#shown : null;
    /** @type {(entry: [string, object]) => [string, object]} */
    const updated = ([key, row]) => [key, rows.get(key) ?? { ...row, isOld: true }];
    this.#shown = held ? { ...held, rows: new Map([...held.rows].map(updated)) } : { query, rows, next: fresh.next };
    this.newsButton.classList.toggle("unseen", [...this.#shown.rows.keys()].join() === [...rows.keys()].join());
    return { rows: /** @type {Row[]} */ ([...this.#shown.rows.values()]), next: this.#shown.next };
  }

  /** @type {(draw: () => void) => void} Makes up for what grows or shrinks above the list. */
  keepInPlace(draw) {
    const before = this.element.getBoundingClientRect().top;
    draw();
    if (this.element.matches(":hover")) window.scrollBy(0, this.element.getBoundingClientRect().top - before);
  }
}
