import assert from "node:assert/strict";
import { probeAnswered, sendProbe, traffic } from "../../../shared/bus/contract/forwarder.ts";
import { announce, pathsChosen } from "../../../shared/bus/contract/mobility.ts";
import { associationChanged } from "../../../shared/bus/contract/signaling.ts";
import { parseHit } from "../../../shared/net/hit.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ip } from "../rig/datagram.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { assertAtMost, sessionOn } from "./views.ts";

const PEERS = 600;

Deno.test("a move reaches each of many peers with one announcement and one probe, paced, the busy peer first", () => {
  const net = new Network();
  const node = new Node(net, "hub", { addresses: ["192.0.2.1"], services: { signaling: null, forwarder: null } });
  const keys = Array.from({ length: PEERS }, (_, i) => ({ local: node.hit, peer: parseHit(`2001:22::${i + 1}`)! }));
  node.bus.watch(sendProbe, (probe) => void net.clock.after(10, () => node.bus.send(probeAnswered, probe)));
  net.runFor(seconds(1));
  for (const [i, key] of keys.entries()) {
    const path = { remote: { address: ip(`10.0.${i >> 8}.${i & 0xff}`), port: 10500 }, local: node.address };
    node.bus.send(associationChanged, { ...key, state: "ESTABLISHED", session: sessionOn(path, "first") });
  }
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
