// The guided setup: say what the server is, give what that needs, and then see it work.

import { actionForm } from "./dialogs.js";
import { button, byId, h, render, reveal } from "./dom.js";
import { showSamples } from "./samples.js";
import { KINDS } from "./setup-forms.js";
import { may, save, sendTest, state } from "./state.js";
import { owedLine, verdict } from "./summary.js";
import { relativeTime } from "./words.js";

/** @typedef {import("./dom.js").Child} Child */

/** The step that is on the page. A form is drawn only once, so that what is typed stays. */
let shownStep = /** @type {?string} */ (null);

/** @type {() => [string, import("./setup-forms.js").Kind][]} */
const offeredKinds = () =>
  Object.entries(KINDS).filter(([, kind]) => kind.protocols.some((name) => state.endpoint.protocols.includes(name)));

/** @type {(asked: string) => string} `choose`, a kind's name, `finish`, or none. A new listing starts with the choice. */
export function setupStep(asked) {
  const kinds = offeredKinds().map(([name]) => name);
  if (kinds.length === 0) return "";
  const isNew = state.endpoint.state === "not_configured";
  if (asked === "choose" || kinds.includes(asked) || (asked === "finish" && !isNew)) return asked;
  return isNew ? "choose" : "";
}

/** @type {(number: number, title: string) => HTMLElement} */
const heading = (number, title) => h("div", {}, h("h3", {}, `Step ${number} of 3`), h("h2", {}, title));

/** @type {() => HTMLElement} */
function choice() {
  const choices = offeredKinds().map(([name, { title, help }]) =>
    button("setup", name, "choice", title, h("small", { class: "muted" }, help)),
  );
  const leave =
    state.endpoint.state !== "not_configured" &&
    h("div", { class: "buttons" }, button("setup", "", "", "Keep it as it is"));
  return h("div", { class: "form" }, heading(1, "What is your server?"), ...choices, leave);
}

/** @type {(name: string, view: import("./view.js").View) => HTMLElement} */
function questions(name, view) {
  const { title, form, isReadyAtOnce } = KINDS[name];
  const { fields, changes } = form(state.endpoint);
  const warning =
    state.endpoint.state !== "not_configured" &&
    h("p", { class: "muted" }, "Votes use the new settings as soon as you save. Those that fail meanwhile are kept.");
  const testsAtOnce = isReadyAtOnce && may("test");
  return actionForm(
    [heading(2, title), ...fields, warning],
    h("button", { value: "yes", class: "primary" }, testsAtOnce ? "Save and test" : "Save"),
    button("setup", "choose", "", "Back"),
    async () => {
      await save(changes());
      // The settings are saved, and the next step can send another test.
      if (testsAtOnce) await sendTest().catch(() => null);
      await view.change({ setup: "finish" });
    },
  );
}

/** @type {() => Child[]} What the server has done so far. */
function result() {
  const { endpoint, test } = state;
  const { protocol, last_asked_at, changed_at } = endpoint;
  const hasAsked = last_asked_at !== null && last_asked_at >= (changed_at ?? "");
  const call = hasAsked
    ? h(
        "p",
        { class: "verdict ok", role: "status" },
        h("strong", {}, "Your server has asked for its votes."),
        "Its last call came ",
        relativeTime(last_asked_at),
        ".",
      )
    : h(
        "p",
        { class: "verdict skip", role: "status" },
        h("strong", {}, "Waiting for your server's first call…"),
        "Restart the plugin, or type its command in the game. This page sees the call by itself.",
      );
  const isWell = protocol === "claim" ? hasAsked : test?.status === "delivered" && !test.diagnosis;
  return [
    protocol === "claim" && call,
    test && verdict(test),
    test?.status !== "pending" && test?.diagnosis && h("p", {}, test.diagnosis.message),
    test?.history.at(-1)?.response &&
      h("div", {}, "Your server answered:", h("pre", { tabindex: "0" }, test.history.at(-1)?.response)),
    !may("test") &&
      protocol !== "claim" &&
      h("p", {}, "This link cannot send a test. The first line of this page will say what becomes of the next vote."),
    !endpoint.verified && h("p", {}, "Votes start to flow once the site has verified your server."),
    isWell && owedLine(endpoint, "setup-owed"),
    h(
      "div",
      { class: "buttons" },
      may("test") && button("try", "", isWell ? "" : "primary", test ? "Test again" : "Send test"),
      button("setup", kindName(), "", "Change the settings"),
      button("setup", "", isWell ? "primary" : "", "Done"),
    ),
  ];
}

/** @type {() => string} */
const kindName = () =>
  offeredKinds().find(([, kind]) => kind.protocols.includes(state.endpoint.protocol))?.[0] ?? "choose";

/** @type {() => HTMLElement} A server that is ready already needs the result first, and the sample only if that is bad. */
function finish() {
  const [samples, outcome] = ["setup-samples", "setup-result"].map((id) => h("div", { id, class: "fields" }));
  if (!KINDS[kindName()]?.isReadyAtOnce)
    return h("div", { class: "form" }, heading(3, "Put this on your server"), samples, outcome);
  const title =
    state.endpoint.protocol === "postback"
      ? "A script that fits these settings, to compare with yours"
      : "What your server's config must have";
  return h(
    "div",
    { class: "form" },
    heading(3, "See that it works"),
    outcome,
    h("details", state.endpoint.protocol === "postback" ? {} : { open: "" }, h("summary", {}, title), samples),
  );
}

/** @type {(step: string, view: import("./view.js").View) => void} */
export function showSetup(step, view) {
  const card = byId("setup");
  const isFirstDraw = shownStep === null;
  const isNewStep = step !== shownStep;
  card.hidden = !step;
  if (isNewStep)
    card.replaceChildren(
      !step ? "" : step === "choose" ? choice() : step === "finish" ? finish() : questions(step, view),
    );
  shownStep = step;
  if (step === "finish") {
    showSamples(byId("setup-samples"));
    render(byId("setup-result"), result());
  }
  if (isNewStep && !isFirstDraw) reveal(step ? card : byId("summary"));
}
