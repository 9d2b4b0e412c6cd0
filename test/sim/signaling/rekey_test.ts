import assert from "node:assert/strict";
import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import { closePair, openPair } from "../../../shared/bus/contract/mobility.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import * as base from "../../../shared/wire/parameters/base.ts";
import { parse, replacing } from "../rig/forger.ts";
import type { Node } from "../rig/node.ts";
import { connect, connected, Stream, type TwoHosts } from "../rig/stories.ts";
import { alike, assertTalk, keyOf, sessionOf } from "./stories.ts";

const withoutMobility = { alice: { services: { mobility: null } }, bob: { services: { mobility: null } } };

/** Runs `action` under traffic both ways, and checks that nothing is lost and no key is installed twice. */
function assertLossless({ net, alice, bob }: TwoHosts, action: () => void, every = 4) {
  const installs = [alice, bob].map((node) => node.bus.record(setSas));
  const streams = [new Stream(alice, bob, { every }), new Stream(bob, alice, { every })];
  action();
  for (const stream of streams) stream.stop();
  net.runFor(200);
  assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
  const keys = installs.flat().flatMap(({ outbound }) => outbound.flatMap(({ keys }) => keys?.encryption.join() ?? []));
  assert.ok(keys.length > 0);
  assert.equal(new Set(keys).size, keys.length);
}

const ask = (node: Node, peer: Node, dh = false) => node.bus.request(rekey, { peer: peer.hit, dh });

Deno.test("a rekey is three UPDATEs, with Diffie-Hellman in both directions if it is asked for", () => {
  for (const dh of [false, true]) {
    const story = connected();
    const updates = story.net.record({ kind: "UPDATE" });
    assertLossless(story, () => story.bob.request(rekey, { peer: story.alice.hit, dh }));
    const shape = (sent: typeof updates[number]) =>
      [base.ESP_INFO, base.SEQ, base.ACK, base.DIFFIE_HELLMAN].map((kind) => Number(parse(sent).has(kind))).join("");
    assert.deepEqual(updates.map(shape), dh ? ["1101", "1111", "0010"] : ["1100", "1110", "0010"]);
    assert.equal(parse(updates[0]).require(base.ESP_INFO).keymatIndex, dh ? 0 : 168);
    assert.equal(parse(updates[0]).require(base.SEQ), 0);
  }
});

Deno.test("both hosts rekeying at once makes one rekey, with any mix of Diffie-Hellman", () => {
  for (const [one, other] of [[false, false], [true, false], [false, true], [true, true]]) {
    const story = connected();
    const { net, alice, bob } = story;
    assertLossless(story, () => {
      const both = [ask(alice, bob, one), ask(bob, alice, other)];
      net.runUntil(() => both.every(({ reply }) => reply));
      net.runFor(50);
    });
    assert.deepEqual([sessionOf(alice, bob).rekeys, sessionOf(bob, alice).rekeys], [1, 1]);
  }
});

Deno.test("a rekey survives the loss of any of its packets, and the next one may follow at once", () => {
  for (const nth of [0, 1, 2]) {
    const story = connected();
    const { net, alice, bob } = story;
    let seen = 0;
    net.drop({ kind: "UPDATE", where: () => seen++ === nth });
    assertLossless(story, () => {
      for (const dh of [false, true]) alice.request(rekey, { peer: bob.hit, dh });
      net.runFor(200);
    });
    assert.deepEqual([sessionOf(alice, bob).rekeys, sessionOf(bob, alice).rekeys], [2, 2]);
  }
});

Deno.test("random rekeys from both sides lose no data while signaling is lost, doubled and reordered", () => {
  for (let seed = 1; seed <= 3; seed++) {
    const story = connected({ seed, ...withoutMobility });
    const { net, alice, bob } = story;
    net.intercept({ kind: "UPDATE" }, (datagram, pass) => {
      for (const chance of [0.75, 0.2]) {
        if (net.random.chance(chance)) net.clock.after(net.random.fraction() * 80, () => pass(datagram));
      }
    });
    assertLossless(story, () => {
      for (let n = 0; n < 16; n++) {
        const [from, to] = net.random.chance(0.5) ? [alice, bob] : [bob, alice];
        ask(from, to, net.random.chance(0.3));
        net.runFor(net.random.fraction() * 100);
      }
      net.runFor(seconds(5));
    }, 40);
    assert.equal(sessionOf(alice, bob).rekeys, sessionOf(bob, alice).rekeys);
    assert.equal(alice.count("base-exchanges"), 1, `seed ${seed}`);
  }
});

Deno.test("a new pair that crosses a rekey never shares its keys", () => {
  for (const opener of ["alice", "bob"] as const) {
    for (const dh of [false, true]) {
      const story = connected(withoutMobility);
      const [a, b] = opener === "alice" ? [story.alice, story.bob] : [story.bob, story.alice];
      const { exchange, path } = sessionOf(a, b);
      const id = { local: a.hit, peer: b.hit, exchange };
      assertLossless(story, () => {
        a.bus.send(openPair, { ...id, pair: 1, path: path!, locators: [] });
        ask(b, a, dh);
        story.net.runFor(seconds(1));
      });
      assert.deepEqual([sessionOf(a, b), sessionOf(b, a)].map((s) => [s.pairs.length, s.rekeys]), [[2, 1], [2, 1]]);
      a.bus.send(closePair, { ...id, pair: 1 });
      story.net.runFor(100);
      assert.deepEqual([sessionOf(a, b).pairs.length, sessionOf(b, a).pairs.length], [1, 1]);
      assertTalk(story);
    }
  }
});

Deno.test("KEYMAT that runs out is renewed with Diffie-Hellman", () => {
  // With SHA-1, KEYMAT has 5,100 bytes: 72 for the HIP keys, and 128 for each pair of suite 9.
  const story = connect(alike({ crypto: { esp_suites: [9] } }, { bob: { key: keyOf("bob", "ecdsa-low") } }));
  const { net, alice, bob } = story;
  const requests = net.record({ kind: "UPDATE", from: alice, where: (sent) => parse(sent).has(base.ESP_INFO) });
  assertLossless(story, () => {
    for (let n = 0; n < 41; n++) alice.request(rekey, { peer: bob.hit, dh: false });
  });
  assert.deepEqual(requests.flatMap((sent, n) => parse(sent).has(base.DIFFIE_HELLMAN) ? [n] : []), [38]);
});

/** A hybrid base exchange logs two secrets. */
const renewals = ({ secrets }) => secrets.length - 2;

Deno.test("time brings a rekey with Diffie-Hellman, and volume one without", () => {
  const timed = connect(alike({ crypto: { rekey_after_seconds: 60 } }));
  timed.net.runFor(minutes(3));
  assert.deepEqual([sessionOf(timed.bob, timed.alice).rekeys, renewals(timed.bob)], [3, 3]);
  assertTalk(timed);

  const busy = connect(alike({ crypto: { rekey_after_bytes: 20_000 } }));
  assertLossless(busy, () => busy.net.runFor(seconds(3)));
  assert.ok(sessionOf(busy.alice, busy.bob).rekeys >= 2);
  assert.equal(renewals(busy.alice), 0);
});

Deno.test("a peer that acknowledges a rekey but never answers it gets a new base exchange", () => {
  const story = connect(alike({}, withoutMobility));
  const { net, alice, bob, forger } = story;
  forger.rewrite({ kind: "UPDATE", from: bob }, (tlvs) => replacing(base.SEQ)(replacing(base.ESP_INFO)(tlvs)));
  assert.throws(() => alice.request(rekey, { peer: bob.hit, dh: false }), /did not complete the rekey/);
  net.runFor(100);
  assert.equal(alice.count("base-exchanges"), 2);
  assertTalk(story);
});

Deno.test("Update IDs may skip, come out of order and wrap, and a duplicate is only acknowledged", () => {
  const { net, alice, bob, forger } = connect(alike());
  const answers = net.record({ from: bob, kind: "UPDATE" });
  const ids = [5, 3, 3, 0x7000_0000, 0xe000_0000, 0xffff_ffff, 0, 0xffff_ffff, 0xe000_0000];
  for (const id of ids) forger.send(alice, bob, "UPDATE", [base.SEQ.of(id)]);
  net.runFor(50);
  assert.deepEqual(answers.flatMap((sent) => parse(sent).require(base.ACK)), ids.slice(0, -1));
  assert.deepEqual([bob.drops("duplicate-update"), bob.drops("replayed")], [2, 1]);
});

Deno.test("an UPDATE is retransmitted with the same SEQ at growing intervals, and one ACK may cover several", () => {
  const { net, alice, bob, forger } = connect(alike());
  const lost = net.drop({ kind: "UPDATE", from: alice });
  ask(alice, bob);
  net.runFor(700);
  assert.deepEqual(lost.matched.slice(1).map(({ at }, i) => Math.round(at - lost.matched[i].at)), [
    50,
    75,
    113,
    169,
    253,
  ]);
  assert.equal(new Set(lost.matched.map(({ payload }) => payload.join())).size, 1);
  forger.send(bob, alice, "UPDATE", [base.ACK.of([77, 0, 78])]);
  net.runFor(seconds(2));
  assert.equal(lost.matched.length, 6);
});
