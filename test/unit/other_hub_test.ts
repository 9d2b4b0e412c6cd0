import assert from "node:assert/strict";
import { MAX_ONLINE, OtherHub, START } from "../../services/directory/other_hub.ts";
import { PRESENCES_PER_PAGE } from "../../shared/network/letters.ts";
import { minutes } from "../../shared/runtime/clock.ts";
import { Network } from "../sim/rig/network.ts";

Deno.test("a hub that names ever more hosts as online fills a bounded table, and is not taken to have told all", () => {
  const net = new Network();
  let [named, passedOn] = [0, 0];
  const presences = () => {
    const length = named < MAX_ONLINE + 2000 ? PRESENCES_PER_PAGE : 0;
    return { name: "run", page: Array.from({ length }, () => ({ hit: `${named++}`, online: true })), after: named };
  };
  const other = new OtherHub(net.clock, {
    ask: (_question, _within, answer) =>
      net.clock.after(1, () => answer({ kind: "copied", records: { ...START, page: [] }, presences: presences() })),
    recordsCursor: () => undefined,
    storeRecords() {},
    presenceChanged: () => passedOn++,
  });
  net.runFor(minutes(2));
  assert.ok(named > MAX_ONLINE);
  assert.deepEqual([other.online.size, passedOn, other.isCurrent], [MAX_ONLINE, MAX_ONLINE, false]);
});
