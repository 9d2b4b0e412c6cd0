import assert from "node:assert/strict";
import { sendProbe, traffic } from "../../../shared/bus/contract/forwarder.ts";
import { announce, pathsChosen } from "../../../shared/bus/contract/mobility.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertAtMost } from "./views.ts";
import { hostWithPeers } from "./crowd.ts";

const PEERS = 600;

Deno.test("a move reaches each of many peers with one announcement and one probe, paced, the busy peer first", () => {
  const { net, node, keys } = hostWithPeers(PEERS);
  const busy = keys[PEERS - 1];
  node.bus.send(traffic, { associations: [{ ...busy, sent: 100, received: 100 }] });
  net.runFor(100);

  const [announced, chosen, probes] = [
    node.bus.record(announce),
    node.bus.record(pathsChosen),
    node.bus.record(sendProbe),
  ];
  node.moveTo("192.0.2.9");
  net.runFor(1);
  assert.deepEqual([announced[0].peer, chosen[0].peer], [busy.peer, busy.peer]);
  net.runFor(seconds(1));
  assert.equal(chosen.length, PEERS);
  assertAtMost(announced.length, 301, "announcements in the first second");
  net.runFor(seconds(10));
  assert.deepEqual([announced.length, new Set(announced.map(({ peer }) => peer)).size, probes.length], [
    PEERS,
    PEERS,
    PEERS,
  ]);
});
