// Writes a PHP script that reads and checks this endpoint's postbacks, whatever their parameters are.

import { MASK } from "./state.js";

/** @typedef {{read: string, template: string}} Parameter How PHP reads it, and the text with placeholders that it is sent. */

const PLACEHOLDER = /(\{[\w.]+\})/;

/** @type {(text: string) => string} */
export const phpText = (text) => `'${text.replace(/[\\']/g, "\\$&")}'`;

/** @type {(endpoint: import("./state.js").Endpoint) => {start: string[], all: Parameter[]}} */
function parameters({ url, settings: { method, format, params = {} } }) {
  /** @type {(name: string) => string[]} In a form, PHP renames some characters and reads brackets as keys. */
  const formKeys = (name) => {
    const [, first = name, inner = ""] = name.match(/^([^[]+)((?:\[[^\]]*\])+)$/) ?? [];
    return [first.replace(/[ .[]/g, "_"), ...[...inner.matchAll(/\[([^\]]*)\]/g)].map(([, key]) => key || "0")];
  };
  /** @type {(source: string, name: string) => string} */
  const read = (source, name) =>
    `(string) (${source}${(source === "$json" ? [name] : formKeys(name)).map((key) => `[${phpText(key)}]`).join("")} ?? '')`;
  const source = format === "json" ? "$json" : method === "POST" ? "$_POST" : "$_GET";
  const [path, query = ""] = (url ?? "").split("?");
  const inPath = path
    .split("/")
    .map((template, index) => ({ template, read: `rawurldecode($path[${index - 2}] ?? '')` }))
    .filter(({ template }) => PLACEHOLDER.test(template));
  const start = [
    ...(format === "json" ? ["$json = json_decode(file_get_contents('php://input'), true);"] : []),
    ...(inPath.length > 0 ? ["$path = explode('/', explode('?', $_SERVER['REQUEST_URI'])[0]);"] : []),
  ];
  const inQuery = [...new URLSearchParams(query)].map(([name, template]) => ({ template, read: read("$_GET", name) }));
  return {
    start,
    all: [
      ...Object.entries(params).map(([name, template]) => ({ template, read: read(source, name) })),
      ...inQuery,
      ...inPath,
    ],
  };
}

/** @type {(endpoint: import("./state.js").Endpoint, secret: string) => ?string} `null` if a hash cannot be checked. */
export function postbackScript(endpoint, secret) {
  const { hashes = {}, expect = "OK", expect_status: [status] = [200] } = endpoint.settings;
  const { start, all } = parameters(endpoint);
  /** @type {(placeholder: string) => string | undefined} */
  const sent = (placeholder) => all.find(({ template }) => template === placeholder)?.read;
  /** @type {(template: string) => ?string} PHP for its value, if the script can know each part. */
  const expected = (template) => {
    const parts = template
      .split(PLACEHOLDER)
      .filter(Boolean)
      .map((part) => {
        if (!PLACEHOLDER.test(part)) return part === MASK ? null : phpText(part);
        const hash = hashes[part.slice(1, -1)];
        const hashed = hash && expected(hash.of);
        if (hash)
          return (
            hashed &&
            (hash.algorithm === "hmac-sha256"
              ? `hash_hmac('sha256', ${hashed}, $secret)`
              : `hash('${hash.algorithm}', ${hashed})`)
          );
        return part === "{secret}"
          ? "$secret"
          : part === "{server_id}"
            ? phpText(endpoint.server_id ?? "")
            : sent(part);
      });
    return parts.every(Boolean) ? parts.join(" . ") : null;
  };
  const proofs = all.filter(({ template }) =>
    ["secret", ...Object.keys(hashes)].some((name) => template.includes(`{${name}}`)),
  );
  const checks = proofs.flatMap(({ template, read }) =>
    expected(template) ? [`hash_equals(${expected(template)}, ${read})`] : [],
  );
  if (checks.length === 0 && (proofs.length > 0 || Object.keys(hashes).length > 0)) return null;
  const refusal = [
    `if (!(${checks.join("\n    && ")})) {`,
    "    http_response_code(401);",
    "    exit('wrong key');",
    "}",
  ];
  const unchecked = ["// These requests carry no secret that this script can check, so keep its address to yourself."];
  const player =
    sent("{player}") ??
    sent("{username}") ??
    all.find(({ template }) => /\{(player|username|extra\.)/.test(template))?.read ??
    "''";
  const id = sent("{heart_id}");
  return [
    "<?php",
    ...(checks.some((check) => check.includes("$secret")) ? [`$secret = ${phpText(secret)};`, ""] : []),
    ...start,
    ...(checks.length > 0 ? refusal : unchecked),
    "",
    `$player = ${player};`,
    "if ($player !== 'test-user') {",
    "    // Reward $player here. The name is whatever was typed, so never paste it into SQL or a command.",
    ...(id
      ? [
          `    $voteId = ${id};`,
          "    // A vote can arrive twice: store $voteId with the reward, and skip one that you have.",
        ]
      : []),
    "    error_log('vote from ' . json_encode($player));",
    "}",
    ...(status === 200 ? [] : [`http_response_code(${status});`]),
    `echo ${phpText(expect)};`,
    "",
  ].join("\n");
}
