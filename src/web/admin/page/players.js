// Exports and erases a player.

import { act } from "./api.js";
import { ask } from "./dialogs.js";
import { button, byId, download, h, input, labelled } from "./dom.js";
import { deliveries } from "./words.js";

const name = input("player");
const extra = input("extra", "", { placeholder: "steam_id=76561198000000001" });
const server = input("server_id");

byId("player").append(
  h(
    "div",
    { class: "form" },
    h("p", {}, "Export or erase all that is kept about one player. The name must be exact, but for letter case."),
    labelled("Player", name),
    labelled("Or an extra field", extra),
    labelled("Only on this server id", server),
    h("div", { class: "controls" }, button("export", "", "primary", "Export"), button("erase", "", "danger", "Erase…")),
  ),
);

/** @type {(given: string) => {who: string, path: string, query: Record<string, string>}} With no name given, the form says who. */
function chosen(given) {
  const player = given || name.value.trim();
  const query = given ? { extra: "", server_id: "" } : { extra: extra.value.trim(), server_id: server.value.trim() };
  if (!player && !query.extra) throw new Error("Give a player's name, or an extra field.");
  if (/^\.\.?$/.test(player))
    throw new Error("A browser cannot ask for this name. Use the command hookhop export or hookhop erase.");
  const who = [player, query.extra].filter(Boolean).join(" with ") + (query.server_id && ` on ${query.server_id}`);
  return { who, path: player ? `players/${encodeURIComponent(player)}` : "players", query };
}

/** @type {(player: {path: string, query: Record<string, string>}) => Promise<unknown[]>} */
async function deliveriesOf({ path, query }) {
  const all = [];
  for (let /** @type {?string} */ after = ""; after !== null; ) {
    /** @type {{deliveries: unknown[], next: ?number}} */
    const page = await act("GET", path, { query: { ...query, after }, isSlow: true });
    all.push(...page.deliveries);
    after = page.next?.toString() ?? null;
  }
  return all;
}

/** @type {Record<string, import("./actions.js").Action>} */
export const PLAYER_ACTIONS = {
  export: async (given) => {
    const player = chosen(given);
    const found = await deliveriesOf(player);
    if (found.length === 0) return `Nothing is kept about ${player.who}.`;
    download("player.jsonl", found.map((delivery) => `${JSON.stringify(delivery)}\n`).join(""));
    return `Exported ${deliveries(found.length)} as player.jsonl.`;
  },
  erase: async (given) => {
    const player = chosen(given);
    const { length } = await deliveriesOf(player);
    if (length === 0) return `Nothing is kept about ${player.who}.`;
    const words = `The name, the stored message and the replies go from ${deliveries(length)}. What is still waiting is never sent. This cannot be undone.`;
    /** @type {?{erased: number}} */
    const done = await ask(
      {
        title: `Erase ${player.who}?`,
        yes: "Erase",
        style: "danger",
        submit: () => act("DELETE", player.path, { query: player.query }),
      },
      h("p", {}, words),
    );
    return done && `Erased the player from ${deliveries(done.erased)}.`;
  },
};
