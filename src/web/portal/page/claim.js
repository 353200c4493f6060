// What the owner of a server that claims its votes needs to set it up.

import { ask, h, labelled } from "./dom.js";

const SECRET = "YOUR_SECRET";

/** @type {(name: string) => string} The routes are beside this page, wherever a proxy has put it. */
export const claimAddress = (name) => new URL(`claim/${encodeURIComponent(name)}`, location.href).href;

/** @type {(name: string, secret: string) => string} */
function vrcFile(name, secret) {
  /** @type {(route: string) => string} */
  const url = (route) => `${claimAddress(name)}/${route}?key=${encodeURIComponent(secret)}&format=vrc&player={USERNAME}`;
  return JSON.stringify({ website: location.origin, check: url("check"), claim: url("take") }, null, 2);
}

/** @type {(name: string) => string} */
export const claimInstructions = (name) => `Put these into your vote plugin, with its own placeholder in place of PLAYER.

Has the player voted? 1 means yes, 2 means claimed already, and 0 means no.
${claimAddress(name)}/check?key=${SECRET}&player=PLAYER

Claim the vote. Reward the player only if the reply is 1.
${claimAddress(name)}/take?key=${SECRET}&player=PLAYER

A Bedrock plugin reads this as a .vrc file:
${vrcFile(name, SECRET)}`;

/** @type {(name: string) => Promise<void>} */
export async function downloadVrc(name) {
  const secret = h("input", { name: "secret", autocomplete: "off" });
  const note = h("p", {}, "Paste your secret to have it written into the file. It does not leave your browser. If you have lost it, rotate it first.");
  if (!(await ask("Download a .vrc file", "Download", note, labelled("Secret", secret)))) return;
  const href = URL.createObjectURL(new Blob([vrcFile(name, secret.value.trim() || SECRET)], { type: "application/octet-stream" }));
  h("a", { href, download: `${location.hostname}.vrc` }).click();
}
