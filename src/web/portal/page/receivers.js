// A short receiver for each contract, to copy.

const START = `<?php
$secret = 'YOUR SECRET';
$body = file_get_contents('php://input');
`;

/** @type {(check: string, rest: string) => string} */
const php = (check, rest) => `${START}${check}
if (!$isSigned) {
    http_response_code(401);
    exit('bad signature');
}
${rest}
`;

const EVENT = "$event = json_decode($body, true); // It can arrive twice.";

/** @type {Record<string, string>} */
const RECEIVERS = {
  "mmolove-reward-get": php(
    `$time = (string) ($_GET['ts'] ?? '');
$player = (string) ($_GET['username'] ?? '');
$expected = hash_hmac('sha256', "$player|$time", $secret);
$given = (string) ($_GET['sig'] ?? '');
if ($_SERVER['REQUEST_METHOD'] === 'POST') { // A test comes as a POST, and rewards nobody.
    sscanf($_SERVER['HTTP_X_MMOLOVE_SIGNATURE'] ?? '', 't=%d,v1=%s', $time, $given);
    $expected = hash_hmac('sha256', "$time.$body", $secret);
    $player = '';
}
$isSigned = hash_equals($expected, (string) $given) && abs(time() - (int) $time) <= 300;`,
    "// Reward $player here, unless it is empty.",
  ),
  "mmolove-referral": php(
    `sscanf($_SERVER['HTTP_X_MMOLOVE_SIGNATURE'] ?? '', 't=%d,v1=sha256=%64s', $time, $given);
$isSigned = hash_equals(hash_hmac('sha256', "$time.$body", $secret), (string) $given) && abs(time() - $time) <= 300;`,
    `${EVENT}\necho '{"ok":true}';`,
  ),
  bluvo: php(
    `$time = $_SERVER['HTTP_X_WEBHOOK_TIMESTAMP'] ?? '';
$expected = base64_encode(hash_hmac('sha256', "$time\\n$body", $secret, true));
$isSigned = hash_equals($expected, $_SERVER['HTTP_X_WEBHOOK_SIGNATURE'] ?? '') && abs(time() - (int) $time / 1000) <= 300;`,
    EVENT,
  ),
  xenforo: php("$isSigned = hash_equals($secret, $_SERVER['HTTP_XF_WEBHOOK_SECRET'] ?? '');", EVENT),
  "standard-webhooks": php(
    `$id = $_SERVER['HTTP_WEBHOOK_ID'] ?? '';
$time = $_SERVER['HTTP_WEBHOOK_TIMESTAMP'] ?? '';
$expected = 'v1,' . base64_encode(hash_hmac('sha256', "$id.$time.$body", base64_decode(substr($secret, 6)), true));
$matching = array_filter(explode(' ', $_SERVER['HTTP_WEBHOOK_SIGNATURE'] ?? ''), fn ($given) => hash_equals($expected, $given));
$isSigned = $matching && abs(time() - (int) $time) <= 300;`,
    EVENT,
  ),
  postback: php(
    `// Use the parameter names that Send test shows.
$isSigned = hash_equals($secret, (string) ($_REQUEST['key'] ?? ''));`,
    "$player = (string) $_REQUEST['player']; // Reward this player.",
  ),
  votifier: `# You need no code. In the Votifier plugin's config.yml:
port: 8192
tokens:
  default: YOUR TOKEN

# In VotifierPlus, also set TokenSupport: true.
# In VotingPlugin, ServiceSite must be the serviceName that Send test shows.`,
  "votifier-v1": `You need no code. Give the site the text of the Votifier plugin's rsa/public.key.
In VotingPlugin, ServiceSite must be the second line of what Send test shows.`,
  discord: "You need no code. In the channel's settings, open Integrations, make a webhook, and copy its URL.",
};

/** @type {(protocol: string) => Promise<string>} */
export async function receiverFor(protocol) {
  return RECEIVERS[protocol] ?? (await fetch("receiver.php.txt")).text();
}
