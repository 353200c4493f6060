// Shows the endpoint's settings, and changes its address and its secret.

import { ask, showToCopy } from "./dialogs.js";
import { button, factList, h, input, labelled, select } from "./dom.js";
import { claimAddress } from "./samples.js";
import { api, doubtSecret, MASK, may, noteSecret, pastedSecret, save, state } from "./state.js";
import { relativeTime } from "./words.js";

const FORMS = [
  ["mmolove-reward", "POST with JSON (recommended)"],
  ["mmolove-reward-get", "GET, the older form"],
];
const KINDS = new Map(
  /** @type {[string, string][]} */ ([
    ...FORMS,
    ["votifier", "Votifier, with a token"],
    ["votifier-v1", "Votifier, with a public key"],
    ["postback", "A script from another list"],
    ["claim", "Your server asks for its votes"],
  ]),
);

/** @type {(endpoint: import("./state.js").Endpoint) => import("./dom.js").Child[]} */
export function settings(endpoint) {
  const isClaim = endpoint.protocol === "claim";
  const facts = factList([
    ["Address", isClaim ? claimAddress(endpoint.name) : (endpoint.url ?? "Not set")],
    ["Sent as", KINDS.get(endpoint.protocol) ?? endpoint.protocol],
    ["Finds a player by", endpoint.claims_by],
    ["Last asked", isClaim && (endpoint.last_asked_at ? relativeTime(endpoint.last_asked_at) : "Not yet")],
    ["Server id", endpoint.server_id],
  ]);
  const controls = [
    endpoint.protocols.length > 0 && button("setup", "choose", "", "Set up again"),
    may("edit") && !isClaim && button("edit", "", "", "Change address"),
    isClaim && may("replay") && button("send", "unclaimed", "", "Offer unclaimed votes again"),
    endpoint.can_rotate && button("rotate", "settings", "", "New secret"),
  ];
  return [facts, h("div", { class: "controls" }, ...controls)];
}

/** @type {(url: ?string) => import("./dom.js").Child} */
export const maskedUrlHelp = (url) =>
  url?.includes(MASK) && `Parts of it are hidden as ${MASK}. To change it, type all of it again.`;

/** @type {import("./actions.js").Action} */
export async function edit(_, progress) {
  const before = state.endpoint;
  const url = input("url", before.url ?? "", { inputmode: "url", required: "" });
  const form = FORMS.some(([name]) => name === before.protocol) && select("protocol", FORMS, before.protocol);
  // A postback's key goes to a new host only if its owner knows it.
  const key = may("setup") && before.protocol === "postback" ? input("secret") : null;
  const submit = () =>
    save({ url: url.value.trim(), protocol: form ? form.value : undefined, secret: key?.value.trim() || undefined });
  const fields = [
    labelled("Address", url, maskedUrlHelp(before.url)),
    form && labelled("Sent as", form),
    key && labelled("Your script's key", key, "Needed only if the script has moved to another host."),
  ];
  if (!(await ask({ title: "Change the address", yes: "Save", submit: () => submit().then(() => true) }, ...fields)))
    return;
  // A site that imported this listing may never have shown its secret to anyone.
  if (!before.url && before.can_rotate && !state.secret) await rotate("first", progress);
  return may("test") ? "Saved. Send a test to try it." : "Saved. The next vote will try it.";
}

/** @type {import("./actions.js").Action} */
export async function rotate(occasion) {
  const isFirst = occasion === "first";
  const own = may("setup") && !isFirst ? input("secret") : null;
  const words = isFirst
    ? "The address is saved. Your server also needs the secret. If you have never seen it, get a new one now."
    : "Get a new one if you have lost yours, have never seen it, or think that someone else has it. Your server must then get the new one right away.";
  const submit = async () => {
    const given = pastedSecret(own?.value ?? "");
    /** @type {{secret: string}} */
    const { secret } = await api("POST", "rotate", { body: { secret: given } }).catch(doubtSecret);
    noteSecret(secret);
    return given ? "given" : "made";
  };
  const question = {
    title: isFirst ? "Do you have your secret?" : "Get a new secret?",
    yes: "New secret",
    no: isFirst ? "I have it" : "Close",
    submit,
  };
  const how = await ask(
    question,
    h("p", {}, words),
    own && labelled("Or paste the token or key that your server has", own),
  );
  if (how === "given") return "Saved. Your own secret is used from now on.";
  if (how)
    await showToCopy(
      "Your new secret",
      "Put it on your server now. It cannot be shown again once you leave this page.",
      state.secret,
    );
}
