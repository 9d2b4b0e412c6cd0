import assert from "node:assert/strict";
import { traffic } from "../../shared/bus/contract/forwarder.ts";
import { announce, announcementSent } from "../../shared/bus/contract/mobility.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { assertAtMost } from "./mobility/views.ts";
import { connected } from "./rig/stories.ts";
import { hostWithPeers } from "./mobility/crowd.ts";

const PEERS = 1000;

/** A host with many idle peers, and in place of signaling a queue that takes `cost` ms for each announcement. */
function crowded(cost: number) {
  const { net, node, keys } = hostWithPeers(PEERS);
  net.runFor(100);
  const signaling = { freeAt: 0, wait: 0, receiptsToLose: 0 };
  node.bus.watch(announce, ({ peer, receipt }) => {
    const now = net.clock.now();
    signaling.freeAt = Math.max(signaling.freeAt, now) + cost;
    signaling.wait = signaling.freeAt - now;
    if (!receipt || signaling.receiptsToLose-- > 0) return;
    net.clock.after(signaling.wait, () => node.bus.send(announcementSent, { peer }));
  });
  const busy = (key: typeof keys[number]) =>
    node.bus.send(traffic, { associations: [{ ...key, sent: 1, received: 1 }] });
  return { net, node, keys, signaling, busy, announced: node.bus.record(announce) };
}

Deno.test("many peers hear of a move as fast as signaling can tell them, and its queue stays short", () => {
  const { net, node, signaling, announced } = crowded(2);
  node.moveTo("192.0.2.9");
  net.runFor(seconds(2.2));
  assert.deepEqual([announced.length, new Set(announced.map(({ peer }) => peer)).size], [PEERS, PEERS]);
  assertAtMost(signaling.wait, 100, "the last announcement's wait in signaling");
});

Deno.test("a lost receipt slows the announcements for a second only", () => {
  const { net, node, signaling, announced } = crowded(1);
  signaling.receiptsToLose = 1;
  node.moveTo("192.0.2.9");
  net.runFor(seconds(2));
  assert.equal(announced.length, PEERS);
});

Deno.test("a peer whose traffic starts during a move goes ahead of the idle ones", () => {
  const { net, node, keys, busy, announced } = crowded(4);
  node.moveTo("192.0.2.9");
  net.runFor(500);
  const before = announced.length;
  busy(keys[PEERS - 1]);
  net.runFor(20);
  assert.ok(announced.slice(before).some(({ peer }) => peer === keys[PEERS - 1].peer));
});

Deno.test("a busy peer is the first to hear of a second move, too", () => {
  const { net, node, keys, busy, announced } = crowded(4);
  busy(keys[PEERS - 1]);
  node.moveTo("192.0.2.9");
  net.runFor(20);
  node.moveTo("192.0.2.10");
  net.runFor(40);
  const told = announced.filter(({ peer }) => peer === keys[PEERS - 1].peer);
  assert.deepEqual(told.map(({ locators }) => locators[0].address), ["192.0.2.9", "192.0.2.10"]);
});

Deno.test("signaling gives a receipt also for a session that has gone", () => {
  const { net, alice, bob } = connected();
  const receipts = alice.bus.record(announcementSent);
  alice.bus.send(announce, {
    local: alice.hit,
    peer: bob.hit,
    exchange: "gone",
    locators: [],
    paths: [],
    receipt: true,
  });
  net.runFor(1);
  assert.deepEqual(receipts, [{ peer: bob.hit }]);
});
