// What the page shows is kept in the browser's history, so that Back and a reload both work.

/** @typedef {Record<string, string>} Values */

const TYPING_PAUSE_MS = 200;

export class View {
  /** @type {Values} */
  values = {};

  /**
   * @param {"address" | "state"} keptIn An address can be shared. The portal's has its token instead.
   * @param {() => unknown} show
   */
  constructor(keptIn, show) {
    this.keptIn = keptIn;
    this.show = show;
    this.#read();
    window.addEventListener("popstate", () => {
      this.#read();
      show();
    });
  }

  #read() {
    this.values =
      this.keptIn === "address"
        ? Object.fromEntries(new URLSearchParams(location.hash.slice(1)))
        : (history.state?.values ?? {});
  }

  /** @type {(name: string) => string} */
  get(name) {
    return this.values[name] ?? "";
  }

  /**
   * Shows these values. `step` names the kind of change, so that typing is one step in the history.
   * @type {(values: Values, options?: {step?: string, replace?: boolean}) => unknown}
   */
  go(values, { step = "", replace = false } = {}) {
    const next = Object.fromEntries(Object.entries(values).filter(([, value]) => value));
    const isSame = JSON.stringify(next) === JSON.stringify(this.values);
    this.values = next;
    const address =
      this.keptIn === "address" ? `${location.href.split("#")[0]}#${new URLSearchParams(next)}` : location.href;
    if (replace || isSame) history.replaceState({ ...history.state, values: next }, "", address);
    else history.pushState({ values: next, step }, "", address);
    return this.show();
  }

  /** @type {(changes: Values) => unknown} */
  change(changes) {
    return this.go({ ...this.values, ...changes });
  }

  /** @type {(name: string, value: string) => unknown} For a panel. */
  open(name, value) {
    return this.go({ ...this.values, [name]: value }, { step: `open ${name}` });
  }

  /** @type {(name: string) => void} The same as Back, if the last step has opened it. */
  close(name) {
    if (!this.get(name)) return;
    if (history.state?.step !== `open ${name}`) {
      this.go({ ...this.values, [name]: "" }, { replace: true });
      return;
    }
    // Going back takes a moment, and must not be asked for twice.
    history.replaceState({ ...history.state, step: "" }, "");
    history.back();
  }

  /** @type {(form: HTMLFormElement) => void} Each field of the form is the value of its name. */
  follow(form) {
    /** @type {Map<HTMLInputElement, number>} */
    const timers = new Map();
    form.addEventListener("submit", (event) => event.preventDefault());
    /** @type {(field: HTMLInputElement | HTMLSelectElement) => Values} */
    const withValueOf = (field) => ({ ...this.values, [field.name]: field.value.trim(), pages: "" });
    form.addEventListener(
      "change",
      ({ target }) => target instanceof HTMLSelectElement && this.go(withValueOf(target)),
    );
    form.addEventListener("input", ({ target }) => {
      if (!(target instanceof HTMLInputElement)) return;
      const step = `type ${target.name}`;
      const apply = () => this.go(withValueOf(target), { step, replace: history.state?.step === step });
      clearTimeout(timers.get(target));
      timers.set(target, window.setTimeout(apply, TYPING_PAUSE_MS));
    });
    window.addEventListener("popstate", () => this.fill(form));
    this.fill(form);
  }

  /** @type {(form: HTMLFormElement) => void} */
  fill(form) {
    for (const field of /** @type {NodeListOf<HTMLInputElement>} */ (form.querySelectorAll("[name]")))
      field.value = this.get(field.name);
  }
}
