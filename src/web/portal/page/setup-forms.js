// The kinds of server that an owner can set up. Each asks for what it needs, and makes the changes to save.

import { h, input, labelled, select, textarea } from "./dom.js";
import { maskedUrlHelp } from "./settings.js";
import { MASK, pastedSecret, state } from "./state.js";

/**
 * @typedef {import("./state.js").Endpoint} Endpoint
 * @typedef {{fields: import("./dom.js").Child[], changes: () => Parameters<typeof import("./state.js").save>[0]}} Form
 * @typedef {{title: string, help: string, protocols: string[], form: (endpoint: Endpoint) => Form, isReadyAtOnce: boolean}} Kind
 */

/** @type {() => string} It is made here, so that a second press after a lost reply saves the same one. */
const randomSecret = () =>
  Array.from(crypto.getRandomValues(new Uint8Array(32)), (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @type {(endpoint: Endpoint) => {field: HTMLElement, url: () => string}} */
function webAddress(endpoint) {
  const known = endpoint.url?.startsWith("http") ? endpoint.url : "";
  const url = input("url", known, { inputmode: "url", required: "", placeholder: "https://example.com/vote.php" });
  return {
    field: labelled("The script's address", url, maskedUrlHelp(known) || "The internet must be able to reach it."),
    url: () => url.value.trim(),
  };
}

/** @type {(endpoint: Endpoint, protocol: string) => {field: import("./dom.js").Child, secret: () => string | undefined}} */
function newSecret(endpoint, protocol) {
  const isInUse =
    endpoint.protocol.startsWith(protocol) && endpoint.state !== "not_configured" && !state.isSecretInDoubt;
  const keep = h("input", { type: "checkbox", name: "keep", checked: "" });
  const secret = randomSecret();
  return {
    field: isInUse && h("label", { class: "check" }, keep, "Keep my present secret"),
    secret: () => (isInUse && keep.checked ? undefined : secret),
  };
}

/** @type {(endpoint: Endpoint) => Form} */
function votifierForm(endpoint) {
  const isVotifier = endpoint.protocol.startsWith("votifier");
  const url = input("url", isVotifier ? (endpoint.url?.replace("votifier://", "") ?? "") : "", {
    required: "",
    placeholder: "play.example.com:8192",
  });
  const versions = [
    ["votifier", "A token (NuVotifier, VotifierPlus)"],
    ["votifier-v1", "Only a public key (older plugins)"],
  ];
  const version = select(
    "protocol",
    versions.filter(([name]) => endpoint.protocols.includes(name)),
    endpoint.protocol,
  );
  const token = input("secret");
  const key = textarea("public_key", "", { rows: "4" });
  const tokenField = labelled("The token", token, "In the plugin's config.yml, it follows default: under tokens:");
  const keyField = labelled(
    "The public key",
    key,
    "The whole text of the plugin's file rsa/public.key. Never paste private.key.",
  );
  const hasToken = () => version.value === "votifier";
  version.onchange = () => {
    keyField.hidden = hasToken();
    tokenField.hidden = !hasToken();
    const isNeeded = version.value !== endpoint.protocol || endpoint.state === "not_configured";
    token.required = isNeeded && hasToken();
    key.required = isNeeded && !hasToken();
    token.placeholder = key.placeholder = isNeeded ? "" : "Leave it empty to keep the present one";
  };
  version.dispatchEvent(new Event("change"));
  return {
    fields: [
      labelled(
        "Your server's address and Votifier's port",
        url,
        "The port is in the plugin's config.yml, and is usually 8192. It is not the game's port.",
      ),
      labelled("The plugin has", version),
      tokenField,
      keyField,
    ],
    changes: () => ({
      protocol: version.value,
      url: url.value.trim(),
      ...(hasToken() ? { secret: pastedSecret(token.value) } : { public_key: key.value.trim() || undefined }),
      // A server that works has the present name in its reward plugin.
      ...(isVotifier ? {} : { service_name: location.hostname }),
    }),
  };
}

/** @type {(endpoint: Endpoint) => Form} */
function scriptForm(endpoint) {
  const address = webAddress(endpoint);
  const { field, secret } = newSecret(endpoint, "mmolove-reward");
  const isGet = endpoint.protocol === "mmolove-reward-get" || !endpoint.protocols.includes("mmolove-reward");
  const protocol = isGet ? "mmolove-reward-get" : "mmolove-reward";
  return {
    fields: [
      h("p", {}, "Say where the script will be. The next step gives you one to start from."),
      address.field,
      field,
    ],
    changes: () => ({ protocol, url: address.url(), secret: secret() }),
  };
}

/** @type {(text: string) => [string, string][]} */
function pairsIn(text) {
  return text
    .split("\n")
    .filter((line) => line.trim())
    .map((line) => {
      const at = line.indexOf("=");
      if (at < 1) throw new Error(`Write each other parameter as name=value. This line is not: ${line}`);
      return [line.slice(0, at).trim(), line.slice(at + 1).trim()];
    });
}

/** @type {(endpoint: Endpoint) => Form} */
function postbackForm(endpoint) {
  const { params = {}, hashes = {}, method, format, expect = "", expect_exact } = endpoint.settings;
  /** @type {(...templates: string[]) => string} */
  const nameOf = (...templates) => Object.keys(params).find((name) => templates.includes(params[name])) ?? "";
  const [[hashName, hash] = ["sign", { algorithm: "md5", of: "{username}{timestamp}{secret}" }], ...otherHashes] =
    Object.entries(hashes);
  const address = webAddress(endpoint);
  const how = select(
    "method",
    [
      ["GET", "In the address (GET)"],
      ["POST", "As a form (POST)"],
      ["json", "As JSON"],
    ],
    format === "json" ? format : (method ?? "GET"),
  );
  const player = input("player-name", nameOf("{username}", "{player}"), { required: "", placeholder: "username" });
  const keyName = input("key-name", nameOf("{secret}"), { placeholder: "key" });
  const key = input("secret");
  const signName = input("hash-name", nameOf(`{${hashName}}`), { placeholder: "sign" });
  const algorithm = select("algorithm", [["md5"], ["sha1"], ["sha256"], ["hmac-sha256"]], hash.algorithm);
  const hashed = input("hashes", hash.of);
  const taken = [player.value, keyName.value, signName.value];
  const others = textarea(
    "params",
    Object.entries(params)
      .filter(([name]) => !taken.includes(name))
      .map(([name, text]) => `${name}=${text}`)
      .join("\n"),
    { placeholder: "time={timestamp}" },
  );
  const reply = input("expect", expect, { placeholder: "OK" });
  const placeholders = [
    "username",
    "heart_id",
    "timestamp",
    "server_id",
    ...endpoint.extra.map((name) => `extra.${name}`),
  ]
    .map((name) => `{${name}}`)
    .join(", ");
  const more = h(
    "div",
    { class: "fields" },
    labelled(
      "Other parameters, one on each line",
      others,
      `A value is fixed text, or any of ${placeholders}.${others.value.includes(MASK) ? ` Leave ${MASK} to keep a hidden value.` : ""}`,
    ),
    labelled("The parameter with a hash, if it checks one", signName),
    labelled("The kind of hash", algorithm),
    labelled("What is hashed", hashed, "Write {secret} for the key."),
    labelled(
      "The script's whole reply when it has given the reward",
      reply,
      "Many scripts answer with status 200 even when they refuse. With this, such a vote is tried again.",
    ),
  );
  const changes = () => {
    const [playerAt, keyAt, signAt] = [player, keyName, signName].map((field) => field.value.trim());
    const secret = key.value.trim() || undefined;
    if ((keyAt || signAt) && !secret && !(endpoint.protocol === "postback" && endpoint.url))
      throw new Error(
        "Paste the key that your script checks. If it has none yet, make up a long one, and put it into the script too.",
      );
    if (secret && !keyAt && !signAt && !`${others.value}${address.url()}`.includes("{secret}"))
      throw new Error("Name the parameter that carries the key, or the one with a hash.");
    const named = [
      [playerAt, nameOf("{player}") ? "{player}" : "{username}"],
      [keyAt, "{secret}"],
      [signAt, `{${hashName}}`],
    ].filter(([name]) => name);
    const all = [...pairsIn(others.value), ...named];
    if (new Set(all.map(([name]) => name)).size < all.length)
      throw new Error("Two parameters have the same name. Give each its own.");
    const sent = [...all.map(([, value]) => value), address.url()].join(" ");
    const hashedParts =
      signAt && hashed.value !== hashes[hashName]?.of ? (hashed.value.match(/\{[\w.]+\}/g) ?? []) : [];
    const unsent = hashedParts.find((part) => !["{secret}", "{server_id}"].includes(part) && !sent.includes(part));
    if (unsent)
      throw new Error(
        `${unsent} is hashed and not sent, so your script could not check the hash. Add a parameter with that value, or take it out of what is hashed.`,
      );
    const text = reply.value.trim();
    return {
      protocol: "postback",
      url: address.url(),
      secret,
      method: how.value === "json" ? null : how.value,
      format: how.value === "json" ? "json" : null,
      params: Object.fromEntries(all),
      hashes: Object.fromEntries([
        ...otherHashes,
        ...(signAt || others.value.includes(`{${hashName}}`)
          ? [[hashName, { algorithm: algorithm.value, of: hashed.value.trim() }]]
          : []),
      ]),
      expect: text || null,
      expect_exact: text ? text !== expect || (expect_exact ?? null) : null,
    };
  };
  return {
    fields: [
      h("p", {}, "The other list's help page, or the top of your script, has these names."),
      address.field,
      labelled("It reads its parameters", how),
      labelled("The parameter with the player's name", player),
      labelled("The parameter with the key, if it has one", keyName),
      labelled(
        "The key that your script checks",
        key,
        endpoint.protocol === "postback" && endpoint.url && "Leave it empty to keep the present one.",
      ),
      h("details", {}, h("summary", {}, "Other parameters, a hash, and its reply"), more),
    ],
    changes,
  };
}

/** @type {(endpoint: Endpoint) => Form} */
function claimForm(endpoint) {
  const { field, secret } = newSecret(endpoint, "claim");
  const words =
    "The site then sends nothing. Each vote waits until your server's vote plugin asks for it. The next step gives you the addresses for that plugin.";
  return { fields: [h("p", {}, words), field], changes: () => ({ protocol: "claim", secret: secret() }) };
}

/** @type {Record<string, Kind>} */
export const KINDS = {
  votifier: {
    title: "Minecraft with Votifier",
    help: "Your server has NuVotifier, VotifierPlus or another Votifier plugin.",
    protocols: ["votifier", "votifier-v1"],
    form: votifierForm,
    isReadyAtOnce: true,
  },
  script: {
    title: "A script of my own",
    help: "You have a web server, and get a PHP file to start from.",
    protocols: ["mmolove-reward", "mmolove-reward-get"],
    form: scriptForm,
    isReadyAtOnce: false,
  },
  postback: {
    title: "A script from another list",
    help: "It already takes another site's postbacks or pingbacks.",
    protocols: ["postback"],
    form: postbackForm,
    isReadyAtOnce: true,
  },
  claim: {
    title: "A host that lets nothing in",
    help: "You cannot open a port. A plugin asks for votes, as on Rust, FiveM or Bedrock.",
    protocols: ["claim"],
    form: claimForm,
    isReadyAtOnce: false,
  },
};
