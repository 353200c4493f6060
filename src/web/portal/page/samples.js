// What an owner puts on their server: a file or some lines that fit this endpoint.

import { copy } from "./dialogs.js";
import { button, download, h, input, labelled, render } from "./dom.js";
import { phpText, postbackScript } from "./postback-sample.js";
import { MASK, state } from "./state.js";

/**
 * @typedef {import("./state.js").Endpoint} Endpoint
 * @typedef {{where: string, text?: string, file?: string}} Sample
 */

const PLACE_FOR_SECRET = "PASTE_YOUR_SECRET_HERE";

/** @type {(name: string) => string} The routes are beside this page, wherever a proxy has put it. */
export const claimAddress = (name) =>
  new URL(`claim/${encodeURIComponent(name)}`, location.origin + location.pathname).href;

const MMOLOVE_CHECK = `sscanf($_SERVER['HTTP_X_MMOLOVE_SIGNATURE'] ?? '', 't=%d,v1=%s', $time, $given);
$isSigned = hash_equals(hash_hmac('sha256', "$time.$body", $secret), (string) $given) && abs(time() - $time) <= 300;`;
const EVENT = "$event = json_decode($body, true);\n// Your code goes here. An event can arrive twice.";
const REWARD = "    error_log('vote from ' . json_encode($player));";

/** @type {Record<string, {check: string, rest: string}>} */
const SCRIPTS = {
  "mmolove-reward": {
    check: MMOLOVE_CHECK,
    rest: `$vote = json_decode($body, true);
if ($vote['event'] === 'heart.counted') {
    $player = $vote['username'];
    // Reward $player here. The name is whatever was typed, so never paste it into SQL or a command.
    // A vote can arrive twice: store $vote['heart_id'] with the reward, and skip one that you have.
${REWARD}
}
echo 'OK';`,
  },
  "mmolove-reward-get": {
    check: `$player = null;
if ($_SERVER['REQUEST_METHOD'] === 'POST') { // A test comes as a POST, and rewards nobody.
${MMOLOVE_CHECK.replace(/^/gm, "    ")}
} else {
    $player = (string) ($_GET['username'] ?? '');
    $time = (int) ($_GET['ts'] ?? 0);
    $isSigned = hash_equals(hash_hmac('sha256', "$player|$time", $secret), (string) ($_GET['sig'] ?? '')) && abs(time() - $time) <= 300;
}`,
    rest: `if ($player !== null) {
    // Reward $player here. The name is whatever was typed, so never paste it into SQL or a command.
${REWARD}
}
echo 'OK';`,
  },
  "mmolove-referral": {
    check: MMOLOVE_CHECK.replace("v1=%s", "v1=sha256=%64s"),
    rest: `${EVENT}\necho '{"ok":true}';`,
  },
  bluvo: {
    check: `$time = $_SERVER['HTTP_X_WEBHOOK_TIMESTAMP'] ?? '';
$expected = base64_encode(hash_hmac('sha256', "$time\\n$body", $secret, true));
$isSigned = hash_equals($expected, $_SERVER['HTTP_X_WEBHOOK_SIGNATURE'] ?? '') && abs(time() - (int) $time / 1000) <= 300;`,
    rest: EVENT,
  },
  xenforo: { check: "$isSigned = hash_equals($secret, $_SERVER['HTTP_XF_WEBHOOK_SECRET'] ?? '');", rest: EVENT },
  "standard-webhooks": {
    check: `$id = $_SERVER['HTTP_WEBHOOK_ID'] ?? '';
$time = $_SERVER['HTTP_WEBHOOK_TIMESTAMP'] ?? '';
$key = base64_decode(preg_replace('/^whsec_/', '', $secret));
$expected = 'v1,' . base64_encode(hash_hmac('sha256', "$id.$time.$body", $key, true));
$matching = array_filter(explode(' ', $_SERVER['HTTP_WEBHOOK_SIGNATURE'] ?? ''), fn ($given) => hash_equals($expected, $given));
$isSigned = $matching && abs(time() - (int) $time) <= 300;`,
    rest: EVENT,
  },
};

/** @type {(endpoint: Endpoint, text: string) => Sample} */
function scriptSample({ url }, text) {
  const address = (url === state.typedUrl.masked ? state.typedUrl.typed : url)?.split("?")[0];
  const named = address
    ?.split("/")
    .slice(3)
    .findLast((part) => part.endsWith(".php"));
  if (named)
    return { file: named, text, where: `Save this as ${named} on your web server, so that it answers at ${address}` };
  if (address?.endsWith("/") && !address.includes(MASK))
    return {
      file: "index.php",
      text,
      where: `Save this as index.php in the folder that your web server shows at ${address}`,
    };
  const place = address && !address.includes(MASK) ? address : "the address that the site has for you";
  return {
    file: "vote.php",
    text,
    where: `Save this as a PHP file on your web server, so that it answers at ${place}`,
  };
}

/** @type {(text: string) => string} */
const yamlText = (text) => `'${text.replaceAll("'", "''")}'`;

/** @type {(endpoint: Endpoint) => Sample} */
const serviceSample = ({ settings }) => ({
  where: "If you use VotingPlugin, put this line into the site's entry in plugins/VotingPlugin/VoteSites.yml",
  text: `ServiceSite: ${yamlText(settings.service_name ?? "hookhop")}\n`,
});

/** @type {(endpoint: Endpoint, secret: string) => Sample[]} */
function claimSamples({ name }, secret) {
  /** @type {(route: string, rest: string) => string} */
  const url = (route, rest) => `${claimAddress(name)}/${route}?key=${encodeURIComponent(secret)}&${rest}`;
  const vrc = {
    website: location.origin,
    check: url("check", "format=vrc&player={USERNAME}"),
    claim: url("take", "format=vrc&player={USERNAME}"),
  };
  return [
    {
      where:
        "Give this to your vote plugin as the address that checks for a vote. Replace PLAYER with the plugin's own placeholder. The reply is 1 if a vote waits, 2 if it was claimed, and else 0",
      text: url("check", "player=PLAYER"),
    },
    {
      where: "Give it this as the address that claims the vote. The player gets the reward if the reply is 1",
      text: url("take", "player=PLAYER"),
    },
    {
      where: "A Bedrock plugin takes this file instead. Put it into the plugin's folder of .vrc files",
      file: `${location.hostname}.vrc`,
      text: `${JSON.stringify(vrc, null, 2)}\n`,
    },
  ];
}

/** @type {(endpoint: Endpoint, secret: string) => Sample[]} */
function samplesFor(endpoint, secret) {
  switch (endpoint.protocol) {
    case "claim":
      return claimSamples(endpoint, secret);
    case "votifier": {
      const where =
        "The plugin's config.yml, such as plugins/Votifier/config.yml, must have these lines. VotifierPlus also needs TokenSupport: true. Restart the server after a change";
      return [
        { where, text: `port: ${endpoint.url?.split(":").at(-1) ?? 8192}\ntokens:\n  default: ${yamlText(secret)}\n` },
        serviceSample(endpoint),
      ];
    }
    case "votifier-v1":
      return [serviceSample(endpoint)];
    case "discord":
      return [
        {
          where:
            "You need no code. In the channel's settings, open Integrations, make a webhook, and use its URL as the address",
        },
      ];
    case "postback": {
      const script = postbackScript(endpoint, secret);
      return [
        script
          ? scriptSample(endpoint, script)
          : {
              where:
                "No sample can check these requests, since they are signed with a value that only the site has. Ask the site",
            },
      ];
    }
    default: {
      const { check, rest } = SCRIPTS[endpoint.protocol];
      const refusal = "if (!$isSigned) {\n    http_response_code(401);\n    exit('bad signature');\n}";
      return [
        scriptSample(
          endpoint,
          `<?php\n$secret = ${phpText(secret)};\n\n$body = file_get_contents('php://input');\n${check}\n${refusal}\n\n${rest}\n`,
        ),
      ];
    }
  }
}

/** @type {(container: HTMLElement) => void} The container must have an id. */
export function showSamples(container) {
  if (!container.firstChild) {
    const secret = input("known-secret");
    secret.oninput = () => {
      state.secret = secret.value.trim();
      showSamples(container);
    };
    container.append(
      labelled(
        "Your secret",
        secret,
        "It is filled in below. Keep a copy, because this page forgets it. What you paste here stays in your browser.",
      ),
      h("div", { class: "fields" }),
    );
  }
  const [field, list] = /** @type {HTMLElement[]} */ ([...container.children]);
  const secret = /** @type {HTMLInputElement} */ (field.querySelector("input"));
  if (secret.value.trim() !== state.secret) secret.value = state.secret;
  const hasSecret = samplesFor(state.endpoint, PLACE_FOR_SECRET).some(({ text }) => text?.includes(PLACE_FOR_SECRET));
  field.hidden = !hasSecret;
  const lost =
    hasSecret &&
    !state.secret &&
    state.endpoint.can_rotate &&
    h("div", {}, button("rotate", container.id, "", "I do not have it: new secret"));
  const shown = samplesFor(state.endpoint, state.secret || PLACE_FOR_SECRET).map(({ where, text, file }, index) => {
    const id = `${container.id}-${index}`;
    const controls = h(
      "div",
      { class: "controls" },
      button("copy", id, "", "Copy"),
      file && button("download", id, "", `Download ${file}`),
    );
    return h(
      "div",
      { class: "sample" },
      h("p", {}, `${where}.`),
      text && h("pre", { id, tabindex: "0", "data-file": file ?? "" }, text),
      text && controls,
    );
  });
  render(list, [lost, ...shown]);
}

/** @type {Record<string, import("./actions.js").Action>} Each target is the id of a sample's text. */
export const SAMPLE_ACTIONS = {
  copy: (id) => copy(/** @type {HTMLElement} */ (document.getElementById(id))),
  download: async (id) => {
    const sample = document.getElementById(id);
    download(sample?.dataset.file ?? "", sample?.textContent ?? "");
  },
};
