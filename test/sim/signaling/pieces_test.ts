import assert from "node:assert/strict";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { KEM_KEY, PIECE } from "../../../shared/wire/parameters/extensions.ts";
import { HIP_MAC, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { cutAnnex } from "../../../shared/wire/pieces.ts";
import { assertReaches, HUB_SETTINGS, TestNetwork } from "../network/stories.ts";
import { hipPacketOf, ip, sizeOf } from "../rig/datagram.ts";
import { parse, replacing } from "../rig/forger.ts";
import { Network, type Sent } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers, connected, delivers, Stream, twoHosts, viaRvs } from "../rig/stories.ts";
import { alike, assertRefused, keyOf, sessionOf } from "./stories.ts";

/** A copy in which one byte of a parameter differs, counted from its end. */
function damaged(datagram: Sent, kind: { type: number }, fromEnd = 1): Sent {
  const { offset, contents } = parse(datagram).find(kind)!;
  const at = 4 + offset + 4 + contents.length - fromEnd;
  return { ...datagram, payload: datagram.payload.with(at, datagram.payload[at] ^ 1) };
}

/** Two hosts, and Alice's I2 and its piece, which Bob has not seen. Alice sends no others. */
function withUnseenI2() {
  const story = twoHosts();
  const held = story.net.hold({ from: story.alice, where: ({ kind }) => kind !== "I1" });
  story.alice.send(story.bob, "hello");
  story.net.runUntil(() => held.matched.length === 2);
  story.alice.kill();
  const [piece, i2] = held.matched;
  const deliver = (...datagrams: Sent[]) => {
    for (const datagram of datagrams) story.net.inject(datagram);
    story.net.runFor(20);
    return story.bob.count("base-exchanges") === 1;
  };
  return { ...story, piece, i2, deliver };
}

Deno.test("an I2 and its piece may come in either order, and neither counts alone", () => {
  for (const order of [["piece", "i2"], ["i2", "piece"]] as const) {
    const story = withUnseenI2();
    assert.deepEqual(order.map((name) => story.deliver(story[name])), [false, true]);
  }
});

Deno.test("a false piece spoils nothing, before or after the true one", () => {
  const { piece, i2, deliver, bob } = withUnseenI2();
  assert.equal(deliver(damaged(piece, PIECE), i2), false);
  assert.equal(deliver(piece, damaged(piece, PIECE, 2)), true);
  assert.equal(bob.drops("bad-mac"), 0);
});

Deno.test("a piece without the puzzle's solution, from another address, or from an unlisted host is not kept", () => {
  const { piece, i2, deliver, bob } = withUnseenI2();
  const answers = bob.net.record({ from: bob });
  deliver(damaged(piece, SOLUTION, 49), { ...piece, source: ip("203.0.113.66") });
  assert.deepEqual([bob.drops("bad-puzzle"), deliver(i2), answers], [2, false, []]);

  const stranger = twoHosts();
  stranger.bob.removePeer(stranger.alice);
  assertRefused(stranger.alice, stranger.bob, /BLOCKED_BY_POLICY/);
  assert.equal(stranger.bob.drops("unlisted-peer"), 2 * stranger.alice.count("received-notify"));
});

Deno.test("a piece of an R2 or an UPDATE without its MAC is not kept", () => {
  const { net, alice, bob } = twoHosts();
  const spoil = (from: Node) => net.intercept({ from, kind: "piece" }, (piece, pass) => pass(damaged(piece, HIP_MAC)));
  const ofR2 = spoil(bob);
  assert.deepEqual([delivers(alice, bob, 100), alice.drops("bad-mac")], [false, 1]);
  ofR2.remove();
  assertDelivers(alice, bob);
  spoil(alice);
  alice.bus.request(rekey, { peer: bob.hit, dh: true });
  net.runFor(10);
  assert.deepEqual([bob.drops("bad-mac"), sessionOf(bob, alice).rekeys], [1, 0]);
});

Deno.test("pieces are forgotten after ten seconds, and the oldest of too many at once", () => {
  const late = withUnseenI2();
  late.deliver(late.piece);
  late.net.runFor(seconds(10));
  assert.equal(late.deliver(late.i2), false);

  for (const count of [31, 32]) {
    const { piece, i2, deliver } = withUnseenI2();
    const others = Array.from({ length: count }, (_, n) => damaged(piece, PIECE, n + 1));
    assert.equal(deliver(piece, ...others, i2), count === 31);
  }
});

Deno.test("an annex is not read past 16 parameters, since a solved puzzle is all that vouches for it by then", () => {
  for (const count of [16, 17]) {
    const { alice, bob, forger } = alike();
    const fillers = Array(count - 1).fill({ type: 0, contents: new Uint8Array() });
    const annex = [...fillers, KEM_KEY.of(new Uint8Array(1184))];
    forger.rewrite({ from: alice, kind: "I2" }, replacing(PIECE, ...cutAnnex(annex, 2048, 2048)));
    delivers(alice, bob, 100);
    assert.deepEqual([bob.count("base-exchanges"), bob.drops("too-large")], count === 16 ? [1, 0] : [0, 1]);
  }
});

Deno.test("what arrives of two transmissions adds up", () => {
  const { net, alice, bob } = twoHosts();
  const i2s = net.record({ kind: "I2" });
  net.drop({ kind: "I2", times: 1 });
  net.drop({ kind: "piece", from: alice, where: () => i2s.length > 0 });
  assertDelivers(alice, bob, 300);
});

Deno.test("a replayed I2 aims no R2 with its pieces at another address, and draws none once data has come", () => {
  const { net, bob, piece, i2, deliver } = withUnseenI2();
  deliver(piece, i2);
  const answers = net.record({ from: bob, where: (datagram) => !!hipPacketOf(datagram) });
  deliver({ ...i2, source: ip("203.0.113.66") });
  assert.equal(answers.length, 0);
  deliver(i2);
  assert.deepEqual(answers.map(({ kind }) => kind), ["piece", "R2"]);

  const story = twoHosts();
  const sent = story.net.record({ from: story.alice });
  assertDelivers(story.alice, story.bob);
  const r2s = story.net.record({ kind: "R2" });
  story.net.inject(sent.find(({ kind }) => kind === "I2")!);
  story.net.runFor(20);
  assert.deepEqual([r2s, story.bob.drops("replayed")], [[], 1]);
});

Deno.test("a caller through a rendezvous server earns the credit for more I2s once it has spent it", () => {
  const { net, alice, bob } = viaRvs();
  net.runFor(seconds(1));
  net.drop({ kind: "I2", to: bob, times: 5 });
  const stream = new Stream(alice, bob, { every: 100 });
  net.runUntil(() => stream.arrivals.length > 0, seconds(10));
  assert.ok(alice.drops("i2-unpaid") > 0);
});

Deno.test("a hybrid exchange and rekey pass a hop of 1,124 bytes that drops fragments", () => {
  const { net, alice, bob } = connected({
    alice: { addresses: ["2001:db8:1::1"] },
    bob: { addresses: ["2001:db8:2::1"] },
  });
  net.drop({ where: (datagram) => sizeOf(datagram) > 1124 });
  alice.request(rekey, { peer: bob.hit, dh: true });
  alice.restart();
  assertDelivers(alice, bob);
});

const longName = (n: number) => `group-${n}-`.padEnd(63, "x");

for (const [type, post_quantum] of [["rsa", "prefer"], ["ecdsa-p384", "off"]] as const) {
  Deno.test(`no datagram over IPv6 exceeds 1,280 bytes between ${type} members of 8 networks with 16 groups each`, () => {
    const net = new Network();
    const sent = net.record();
    const crypto = { post_quantum, dh_groups: ["p521"] };
    const node = (name: string, n: number, settings = {}, key = keyOf(name, type)) =>
      new Node(net, name, { addresses: [`2001:db8:${n}::1`], settings: { crypto, ...settings }, key });
    const [hub, second] = ["hub", "second"].map((name, n) => node(name, n + 1, HUB_SETTINGS));
    const [alice, bob] = ["alice", "bob"].map((name, n) => node(name, n + 3));
    for (const [n, member] of [alice, bob].entries()) {
      for (let link = 1; link < 8; link++) member.host.addInterface(`eth${link}`, [`2001:db8:${n + 3}:${link}::1`]);
    }
    net.runFor(10);
    const groups = Array.from({ length: 16 }, (_, n) => longName(n));
    for (let n = 0; n < 8; n++) {
      const network = new TestNetwork(hub, `net${n}`, `10.${70 + n}.0.0/16`);
      if (n === 0) network.join(second, network.invite({ forHub: true }));
      for (const [i, member] of [alice, bob].entries()) {
        network.join(member, network.invite({ groups, name: longName(i) }));
      }
    }
    const isDirect = ({ from, destination }: Sent) =>
      [[alice, bob], [bob, alice]].some(([a, b]) => from === a.host && b.host.has(destination));
    net.drop({ where: isDirect });
    for (const member of [alice, bob]) member.restart();
    net.runFor(seconds(3));
    const pieces = net.record({ kind: "piece", to: bob });
    assertReaches(alice, bob);
    assert.ok(pieces.length > 12, `${pieces.length} pieces`);
    alice.request(rekey, { peer: bob.hit, dh: true });
    assert.equal(sessionOf(alice, bob).postQuantum, post_quantum === "prefer");
    const large = sent.filter((datagram) => sizeOf(datagram) > 1280).map((each) => `${each.kind} ${sizeOf(each)}`);
    assert.deepEqual(large, []);
  });
}
