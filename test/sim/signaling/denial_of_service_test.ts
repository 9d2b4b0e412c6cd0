import assert from "node:assert/strict";
import { close, connect, rekey, signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { hitFromBytes } from "../../../shared/net/hit.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { DH_GROUP_LIST, DIFFIE_HELLMAN, PUZZLE, R1_COUNTER } from "../../../shared/wire/parameters/base.ts";
import { ip } from "../rig/datagram.ts";
import { hipDatagram, parse, replacing } from "../rig/forger.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers, type TwoHosts, twoHosts } from "../rig/stories.ts";
import { alike, assertRefused } from "./stories.ts";

/** I1s from changing HITs, one each millisecond. */
function flood({ net, alice, bob }: TwoHosts, duration: number, source: (n: number) => string) {
  for (let n = 0; n < duration; n++) {
    const sender = hitFromBytes(concat(Uint8Array.of(0x20, 1, 0, 0x22), net.random.bytes(12)));
    const i1 = buildPacket({ type: "I1", version: 2, sender, receiver: bob.hit }, [DH_GROUP_LIST.of([7])]);
    net.clock.after(n, () => net.inject({ ...hipDatagram(alice, bob, i1), source: ip(source(n)) }));
  }
}

Deno.test("the puzzle's difficulty is 0 at rest, rises under a flood that leaves no state, and falls again", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const r1s = net.record({ kind: "R1", to: alice });
  const reconnect = () => {
    alice.request(connect, { peer: bob.hit }, seconds(2));
    alice.request(close, { peer: bob.hit });
    return parse(r1s.at(-1)!).require(PUZZLE).difficulty;
  };
  assert.equal(reconnect(), 0);
  flood(story, 1500, (n) => `203.0.113.${1 + n % 200}`);
  net.runFor(1400);
  assert.ok(reconnect() >= 8);
  net.runFor(seconds(10));
  assert.equal(bob.request(signalingStatus, { offset: 0 }).total, 0);
  assert.equal(reconnect(), 0);
});

Deno.test("R1s to one address are limited, and a listed peer at that address still gets its own", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  net.runFor(10);
  const r1s = net.record({ kind: "R1", where: (sent) => parse(sent).receiver !== alice.hit });
  flood(story, 1000, () => alice.address);
  net.runFor(900);
  assertDelivers(alice, bob, 100);
  net.runFor(200);
  assert.ok(r1s.length <= 41, `${r1s.length} R1s`);
  assert.ok(bob.drops("r1-rate") > 500);
});

Deno.test("a Diffie-Hellman value is retired once used, and R1s are renewed every few minutes", () => {
  const { net, alice, bob } = twoHosts();
  const r1s = net.record({ kind: "R1" });
  const lost = net.drop({ kind: "I2" });
  assertRefused(alice, bob, /did not complete/);
  const values = () => new Set(r1s.map((sent) => parse(sent).require(DIFFIE_HELLMAN)[0].value.join())).size;
  assert.ok(r1s.length > 1);
  assert.equal(values(), 1);
  assert.equal(new Set(r1s.map((sent) => parse(sent).require(PUZZLE).i.join())).size > 1, true);

  lost.remove();
  net.runFor(minutes(3));
  for (const expected of [2, 3, 4]) {
    alice.request(connect, { peer: bob.hit });
    alice.request(close, { peer: bob.hit });
    assert.equal(values(), expected);
  }
  const generations = r1s.map((sent) => parse(sent).require(R1_COUNTER));
  assert.deepEqual(generations, generations.toSorted((a, b) => Number(a - b)));
});

Deno.test("initiators that were given the same R1 are all accepted", () => {
  const { net, alice, bob } = twoHosts();
  const carol = new Node(net, "carol", { addresses: ["192.0.2.3"] });
  carol.addPeer(bob);
  bob.addPeer(carol);
  const i2s = net.record({ kind: "I2" });
  for (const node of [alice, carol]) node.send(bob, node.name);
  net.runFor(50);
  assert.deepEqual(bob.received.map(({ text }) => text).sort(), ["alice", "carol"]);
  assert.equal(new Set(i2s.map((sent) => parse(sent).require(R1_COUNTER))).size, 1);
});

Deno.test("a puzzle past the cap is refused", () => {
  const { alice, bob, forger } = alike();
  forger.rewrite(
    { kind: "R1", from: bob },
    (tlvs, r1) => replacing(PUZZLE, PUZZLE.of({ ...r1.require(PUZZLE), difficulty: 21 }))(tlvs),
  );
  assertRefused(alice, bob, /puzzle of 21 bits/);
});

Deno.test("a hard puzzle stalls no other association, and is given up at the end of its lifetime", () => {
  const { net, alice, bob, forger } = alike();
  const carol = new Node(net, "carol", { addresses: ["192.0.2.3"] });
  carol.addPeer(alice);
  alice.addPeer(carol);
  assertDelivers(alice, carol);
  const harder = (puzzle: object) => PUZZLE.of({ ...puzzle, difficulty: 20, lifetime: 28 } as never);
  forger.rewrite({ kind: "R1", from: bob }, (tlvs, r1) => replacing(PUZZLE, harder(r1.require(PUZZLE)))(tlvs));
  const pending = alice.bus.request(connect, { peer: bob.hit });
  net.runFor(15);
  alice.request(rekey, { peer: carol.hit, dh: false }, 15);
  assert.equal(pending.settled, false);
  net.runUntil(() => pending.settled, 100);
  assert.match(pending.failure!, /not solved within its lifetime/);
});
