// Adds and edits the API's endpoints. The form has every key of the protocol, and sends only what was changed.

import { act, endpointPath, may } from "./api.js";
import { ask, showToCopy } from "./dialogs.js";
import { h, input, labelled, select, textarea } from "./dom.js";
import { ApiError } from "./http.js";
import { amount } from "./words.js";

/**
 * @typedef {{type: string | string[], items?: {type: string}}} Property
 * @typedef {{properties: Record<string, Property>, "x-keys-by-protocol": Record<string, string[]>}} Schema
 * @typedef {{key: string, label: HTMLElement, isChanged: () => boolean, value: () => unknown}} Field
 * @typedef {{secret?: string, warning: ?string, replayable: ?number, replayed: number}} Saved
 */

const MAIN_KEYS = ["server_id", "url", "secret", "public_key", "params"];
const LONG_KEYS = ["public_key", "ca_pem", "message"];
const USUAL_PROTOCOL = "mmolove-reward";

/** @type {(key: string, property: Property, stored: unknown) => Field} */
function fieldFor(key, { type, items }, stored) {
  /** @type {(control: HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement, parse: (text: string) => unknown, help?: string) => Field} */
  const field = (control, parse, help) => {
    const first = control.value;
    return {
      key,
      label: labelled(key, control, help),
      isChanged: () => control.value !== first,
      value: () => (control.value.trim() ? parse(control.value.trim()) : null),
    };
  };
  if (key === "secret")
    return field(
      input(key),
      String,
      "Leave it empty to keep the present one. A new endpoint gets a random one. With another server_id, give a new one, or *** to keep it.",
    );
  if (type.includes("boolean"))
    return field(
      select(key, [["", "The default"], ["true"], ["false"]], String(stored ?? "")),
      (text) => text === "true",
    );
  if (type.includes("array")) {
    const list = Array.isArray(stored) ? stored.join(", ") || "none" : "";
    /** @type {(text: string) => unknown[]} */
    const parse = (text) =>
      text === "none"
        ? []
        : text
            .split(",")
            .map((item) => (items?.type === "integer" && /^\s*\d+\s*$/.test(item) ? Number(item) : item.trim()));
    return field(input(key, list), parse, "With commas between, or the word none.");
  }
  if (type.includes("object")) {
    /** @type {(text: string) => unknown} */
    const parse = (text) => {
      try {
        return JSON.parse(text);
      } catch {
        throw new ApiError(400, { error: `\`${key}\` is not JSON`, hint: 'write it as {"name": "value"}', field: key });
      }
    };
    return field(
      textarea(key, Object.keys(stored ?? {}).length ? JSON.stringify(stored, null, 1) : "", {
        placeholder: '{"name": "value"}',
      }),
      parse,
      "JSON. A value that stays *** is kept.",
    );
  }
  const text = String(stored ?? "");
  return field(
    LONG_KEYS.includes(key) || text.includes("\n") ? textarea(key, text) : input(key, text),
    String,
    text.includes("***") ? "Parts are hidden as ***. To change it, type all of it again." : "",
  );
}

/** @type {(name: string, body: object) => Promise<Saved>} A PUT alone would replace an endpoint of that name. */
async function add(name, body) {
  const isTaken = await act("GET", endpointPath(name)).then(
    () => true,
    (error) => (error.status === 404 ? false : Promise.reject(error)),
  );
  if (isTaken)
    throw new ApiError(409, {
      error: "there is an endpoint of that name already",
      hint: "if your last try has made it, close this and rotate its secret to see one; else choose another name",
      field: "name",
    });
  return act("PUT", endpointPath(name), { body });
}

/** @type {(name: string, count: number) => Promise<?string>} */
async function offerKept(name, count) {
  const kept = `${amount(count, "event")} that ${name} can take ${count === 1 ? "was" : "were"} kept.`;
  if (!may("act")) return `${kept} Sending them takes the right act.`;
  const submit = () =>
    act("PATCH", endpointPath(name), { query: { replay_since: new Date(0).toISOString() }, body: {} });
  /** @type {?Saved} */
  const sent = await ask(
    { title: `Send ${amount(count, "kept event")}?`, yes: "Send", no: "Not now", submit },
    h("p", {}, `${kept} They came while the server had no endpoint that worked.`),
  );
  return sent
    ? `${amount(sent.replayed, "kept event")} ${sent.replayed === 1 ? "is" : "are"} being sent.`
    : `${kept} Saving the endpoint offers them again.`;
}

/** @type {import("./actions.js").Action} With no name, it adds an endpoint. */
export async function editEndpoint(name) {
  /** @type {{components: {schemas: {EndpointSettings: Schema}}}} */
  const api = await act("GET", "openapi.json");
  /** @type {Record<string, unknown>} */
  const old = name ? await act("GET", endpointPath(name)) : {};
  const { properties, "x-keys-by-protocol": keysOf } = api.components.schemas.EndpointSettings;
  const protocol = select(
    "protocol",
    Object.keys(keysOf).map((value) => [value]),
    String(old.protocol ?? USUAL_PROTOCOL),
  );
  const fields = Object.entries(properties)
    .filter(([key]) => key !== "protocol")
    .map(([key, property]) => fieldFor(key, property, old[key]));
  /** @type {(key: string) => boolean} */
  const applies = (key) => keysOf[protocol.value].includes(key) && !(key === "url" && protocol.value === "claim");
  protocol.onchange = () => {
    for (const { key, label } of fields) label.hidden = !applies(key);
  };
  protocol.dispatchEvent(new Event("change"));
  const nameField = input("name", name, { required: "" });
  const submit = () => {
    const changed = fields
      .filter(({ key, isChanged }) => applies(key) && isChanged())
      .map(({ key, value }) => [key, value()]);
    const left = fields.filter(({ key }) => !applies(key) && old[key] != null).map(({ key }) => [key, null]);
    const body = Object.fromEntries([
      ...changed,
      ...left,
      ...(protocol.value === old.protocol ? [] : [["protocol", protocol.value]]),
    ]);
    return name ? act("PATCH", endpointPath(name), { body }) : add(nameField.value.trim(), body);
  };
  const main = MAIN_KEYS.map((key) => fields.find((field) => field.key === key)?.label);
  const rest = fields.filter(({ key }) => !MAIN_KEYS.includes(key)).map(({ label }) => label);
  const more = h(
    "details",
    name ? { open: "" } : {},
    h("summary", {}, "Other keys"),
    h("div", { class: "fields" }, ...rest),
  );
  /** @type {?Saved} */
  const saved = await ask(
    { title: name ? `Edit ${name}` : "Add an endpoint", yes: "Save", submit },
    !name && labelled("name", nameField),
    labelled("protocol", protocol),
    ...main,
    more,
  );
  if (!saved) return;
  const savedName = nameField.value.trim();
  if (saved.secret) await showToCopy(`The secret of ${savedName}`, "It is shown only now.", saved.secret);
  return [`${savedName} is saved.`, saved.warning, saved.replayable && (await offerKept(savedName, saved.replayable))]
    .filter(Boolean)
    .join(" ");
}
