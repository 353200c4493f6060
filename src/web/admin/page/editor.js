// Adds and edits the API's endpoints, and makes portal links.

import { act, endpointPath } from "./api.js";
import { ask, h, labelled, select, showToCopy, toast } from "./dom.js";
import { ApiError } from "./http.js";

const TEXT_FIELDS = [["server_id", "Server id"], ["url", "URL"], ["secret", "Secret (blank keeps it, or makes one)"]];

/** @type {(name: string) => Promise<void>} With no name, it adds an endpoint. */
export async function editEndpoint(name) {
  /** @type {?{components: {schemas: {EndpointSettings: {properties: {protocol: {enum: string[]}}}}}}} */
  const api = await act("GET", "openapi.json");
  /** @type {?Record<string, string>} */
  const old = api && name ? await act("GET", endpointPath(name)) : {};
  if (!api || !old) return;
  const protocols = api.components.schemas.EndpointSettings.properties.protocol.enum;
  const protocol = select("protocol", protocols.map((value) => [value]), old.protocol ?? protocols[0]);
  const nameField = h("input", { name: "name", value: name, autocomplete: "off" });
  const fields = TEXT_FIELDS.map(([key]) => h("input", { name: key, value: key === "secret" ? "" : (old[key] ?? ""), autocomplete: "off" }));
  const more = h("textarea", { name: "more", rows: "2", placeholder: '{"timeout": "20s"}' });
  const error = h("p", { class: "error", role: "alert" });
  const controls = [!name && labelled("Name", nameField), labelled("Protocol", protocol), ...fields.map((field, index) => labelled(TEXT_FIELDS[index][1], field)), labelled("Other keys, as JSON", more), error];
  while (await ask(name ? `Edit ${name}` : "Add an endpoint", "Save", ...controls)) {
    try {
      const texts = fields.filter((field) => field.value || field.name !== "secret").map((field) => [field.name, field.value || null]);
      const body = { protocol: protocol.value, ...Object.fromEntries(texts), ...JSON.parse(more.value || "{}") };
      return await (name ? save("PATCH", name, body) : add(nameField.value.trim(), body));
    } catch (problem) {
      error.textContent = problem instanceof Error ? problem.message : String(problem);
    }
  }
}

/** @type {(name: string, body: object) => Promise<void>} A PUT alone would replace an endpoint of that name. */
async function add(name, body) {
  if (!name) throw new Error("Give it a name.");
  try {
    await act("GET", endpointPath(name));
  } catch (error) {
    if (error instanceof ApiError && error.status === 404) return save("PUT", name, body);
    throw error;
  }
  throw new Error("There is an endpoint of that name already.");
}

/** @type {(method: string, name: string, body: object) => Promise<void>} */
async function save(method, name, body) {
  /** @type {?{secret?: string, warning: ?string}} */
  const saved = await act(method, endpointPath(name), { body });
  if (saved?.secret) await showToCopy(`The secret of ${name}`, "It is shown only now.", saved.secret);
  if (saved) toast(saved.warning ?? `${name} is saved.`);
}

/** @type {(name: string) => Promise<void>} */
export async function makeLink(name) {
  const lifetime = select("expires_in", [["1h", "An hour"], ["24h", "A day"], ["7d", "A week"], ["30d", "30 days"]], "24h");
  const rights = select("allow", [["", "Look"], ["test,replay", "Look, test and replay"], ["test,replay,edit", "Also change the URL and the secret"]], "test,replay");
  if (!(await ask(`A portal link for ${name}`, "Make it", labelled("It works for", lifetime), labelled("Its owner may", rights)))) return;
  /** @type {?{url: string}} */
  const link = await act("POST", `${endpointPath(name)}/links`, { body: { expires_in: lifetime.value, allow: rights.value.split(",").filter(Boolean) } });
  if (link) await showToCopy("The link", "Whoever has it sees this endpoint's deliveries.", link.url);
}
