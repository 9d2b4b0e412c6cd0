import assert from "node:assert/strict";
import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import { close, connect as dial, rekey } from "../../../shared/bus/contract/signaling.ts";
import { hashOfHit } from "../../../shared/crypto/hashes.ts";
import { Keymat } from "../../../shared/crypto/keymat.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { concat, u32 } from "../../../shared/wire/bytes.ts";
import { appendParameters, HEADER_BYTES } from "../../../shared/wire/packet.ts";
import { PUZZLE, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { KEM_CIPHERTEXT, KEM_KEY, KEM_LIST, PIECE } from "../../../shared/wire/parameters/extensions.ts";
import { cutAnnex, PieceStore } from "../../../shared/wire/pieces.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { ScriptedPeer } from "../conformance/scripted_peer.ts";
import { hipPacketOf, sizeOf } from "../rig/datagram.ts";
import { parse, replacing } from "../rig/forger.ts";
import type { Sent } from "../rig/network.ts";
import type { Node } from "../rig/node.ts";
import { assertDelivers, connect, connected, connectedViaRvs, delivers, Stream, twoHosts } from "../rig/stories.ts";
import { type TwoHosts, viaRvs } from "../rig/stories.ts";
import { alike, assertRefused, assertTalk, hipv1Hosts, sessionOf } from "./stories.ts";

const set = (post_quantum: "prefer" | "require" | "off") => ({ settings: { crypto: { post_quantum } } });
const agreed = ({ alice, bob }: TwoHosts) => [sessionOf(alice, bob).postQuantum, sessionOf(bob, alice).postQuantum];
const secrets = (node: Node, label: string) => node.secrets.filter((line) => line.at(-1) === label).map((l) => l[2]);

/** The ML-KEM keys and ciphertexts in these datagrams, in hex. */
function kemValues(sent: Sent[]): string[] {
  const store = new PieceStore();
  return sent.filter(hipPacketOf).flatMap((datagram) => {
    const packet = parse(datagram);
    if (datagram.kind === "piece") store.add(packet.require(PIECE));
    const annex = datagram.kind !== "piece" && packet.has(PIECE) ? store.complete(packet)!.annex! : [];
    return annex.map(({ contents }) => contents.toHex());
  });
}

Deno.test("keys are hybrid unless a host has them off, and a host that requires them refuses one that has", () => {
  for (const one of ["prefer", "require", "off"] as const) {
    for (const other of ["prefer", "require", "off"] as const) {
      const story = twoHosts({ alice: set(one), bob: set(other) });
      const { alice, bob } = story;
      const isHybrid = one !== "off" && other !== "off";
      if (isHybrid || (one !== "require" && other !== "require")) {
        assert.deepEqual(agreed(connect(story)), [isHybrid, isHybrid]);
        continue;
      }
      const esp = story.net.record({ kind: "ESP" });
      assertRefused(alice, bob, one === "require" ? /bob has no post-quantum keys/ : /It requires post-quantum keys/);
      assert.equal((one === "require" ? alice : bob).logged(/has no post-quantum keys.*post_quantum/).length > 0, true);
      assert.deepEqual([delivers(alice, bob), esp], [false, []]);
    }
  }
});

Deno.test("a peer's own setting wins over the host's", () => {
  const strict = twoHosts({ bob: set("off") });
  strict.alice.addPeer(strict.bob, { post_quantum: "require" });
  assertRefused(strict.alice, strict.bob, /no post-quantum keys/);
  assertRefused(strict.bob, strict.alice, /POST_QUANTUM_REQUIRED/);

  const lenient = twoHosts({ alice: set("require"), bob: set("off") });
  lenient.alice.addPeer(lenient.bob, { post_quantum: "prefer" });
  assert.deepEqual(agreed(connect(lenient)), [false, false]);
});

Deno.test("a plain RFC 7401 host gets the standard exchange in both roles, and none where hybrid keys are required", () => {
  assert.ok(new ScriptedPeer().initiate().pings());
  const responder = new ScriptedPeer();
  assert.deepEqual(responder.respond().tlvs.filter(({ type }) => type >= 32768 && type <= 49151), []);
  assert.ok(responder.pings());

  const refused = new ScriptedPeer(set("require"));
  assert.deepEqual(refused.answersTo(refused.i2(refused.ask(refused.i1())[0])), ["POST_QUANTUM_REQUIRED"]);
  const old = hipv1Hosts(set("require").settings);
  assertRefused(old.alice, old.bob, /no post-quantum keys/);
});

Deno.test("traffic under classical keys ends when hybrid ones become required, by a reload or across a restart", () => {
  for (const restarts of [false, true]) {
    const { net, alice, bob } = connected({ bob: set("off") });
    const stream = new Stream(alice, bob, { every: 100 });
    if (restarts) alice.kill("signaling");
    alice.configure(set("require").settings);
    if (restarts) alice.start("signaling");
    net.runFor(200);
    const arrived = stream.arrivals.length;
    net.runFor(seconds(10));
    assert.equal(stream.arrivals.length, arrived);
  }
  const story = connected({ alice: set("require") });
  story.net.drop({ kind: "I1" });
  story.alice.restart("signaling");
  story.net.runFor(200);
  assertTalk(story);
});

Deno.test("adopted SAs with classical keys end when hybrid ones become required", () => {
  const { net, alice, bob } = connected({ bob: set("off") });
  net.drop({ kind: "I1" });
  alice.restart("signaling");
  net.runFor(200);
  assertDelivers(alice, bob);
  alice.configure(set("require").settings);
  net.runFor(200);
  assert.deepEqual([delivers(alice, bob), delivers(bob, alice)], [false, false]);
});

Deno.test("classical SAs with a rendezvous server end when hybrid keys become required across a restart", () => {
  const { net, bob, hub } = viaRvs();
  hub.configure(set("off").settings);
  hub.addPeer(bob);
  net.runFor(seconds(1));
  bob.restart();
  net.runFor(seconds(2));
  assertDelivers(bob, hub);
  assert.equal(sessionOf(bob, hub).postQuantum, false);
  bob.kill("signaling");
  bob.configure(set("require").settings);
  bob.start("signaling");
  net.runFor(200);
  assert.deepEqual([delivers(bob, hub), delivers(hub, bob)], [false, false]);
});

Deno.test("a classical I2 leaves no SA behind when hybrid keys become required before its R2", () => {
  const { net, alice, bob } = twoHosts({ bob: set("off") });
  net.drop({ kind: "R2" });
  alice.send(bob, "hello");
  net.runUntil(() => bob.count("base-exchanges") === 1);
  assertDelivers(bob, alice, 50);
  alice.configure(set("require").settings);
  net.runFor(50);
  assert.equal(delivers(bob, alice, 50), false);
});

Deno.test("no classical I2 is sent when hybrid keys become required while the puzzle is being solved", () => {
  const { net, alice, bob, forger } = alike({}, { bob: set("off") });
  forger.rewrite(
    { from: bob, kind: "R1" },
    (tlvs) => tlvs.map((tlv) => tlv.type === PUZZLE.type ? { ...tlv, contents: tlv.contents.with(0, 14) } : tlv),
  );
  const i2s = net.record({ kind: "I2" });
  alice.send(bob, "hello");
  net.runUntil(() => alice.count("received-r1") === 1);
  alice.configure(set("require").settings);
  assert.equal(i2s.length, 0);
  net.runFor(seconds(1));
  assert.equal(i2s.length, 0);
  assert.match(alice.association(bob)!.problem!, /no post-quantum keys/);
});

Deno.test("no SA is ever given a key that Diffie-Hellman alone yields", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const installs = [alice, bob].map((node) => node.bus.record(setSas));
  const i2s = net.record({ kind: "I2" });
  connect(story);
  for (const dh of [false, true]) bob.request(rekey, { peer: alice.hit, dh });
  // A rekey's Kij is not logged, and one that passed for the hybrid secret would have the 32 bytes of P-256.
  assert.deepEqual(secrets(alice, "HYBRID").map(({ length }) => length), [48, 48]);
  const keys = installs.flat().flatMap(({ inbound, outbound }) => [...inbound, ...outbound])
    .flatMap(({ keys }) => keys?.encryption.toHex() ?? []);
  const input = { hash: hashOfHit(bob.hit)!, local: alice.hit, peer: bob.hit, ...parse(i2s[0]).require(SOLUTION) };
  const drawnFrom = (label: string) => {
    const keymats = secrets(alice, label).map((secret) => new Keymat(input, secret).bytes(1024).toHex());
    return new Set(keys.filter((key) => keymats.some((keymat) => keymat.includes(key)))).size;
  };
  assert.deepEqual([new Set(keys).size, drawnFrom("HYBRID"), drawnFrom("KIJ")], [6, 6, 0]);
});

Deno.test("each exchange and each rekey with Diffie-Hellman has an ML-KEM key and ciphertext of its own", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const sent = net.record();
  connect(story);
  for (const [from, to] of [[alice, bob], [bob, alice]]) {
    for (const dh of [true, false]) from.request(rekey, { peer: to.hit, dh });
    from.request(close, { peer: to.hit });
    from.request(dial, { peer: to.hit });
  }
  const values = kemValues(sent);
  assert.deepEqual(values.map(({ length }) => length / 2), Array(5).fill([1184, 1088]).flat());
  assert.equal(new Set(values).size, 10);
  assert.deepEqual(secrets(alice, "HYBRID"), secrets(bob, "HYBRID"));
  assert.equal(new Set(secrets(alice, "HYBRID").map(String)).size, 5);
});

Deno.test("a peer cannot renew hybrid keys by Diffie-Hellman alone", () => {
  const story = connect(alike());
  const { net, alice, bob, forger } = story;
  forger.rewrite({ from: alice, kind: "UPDATE" }, replacing(PIECE));
  alice.bus.request(rekey, { peer: bob.hit, dh: true });
  net.runFor(seconds(1));
  assert.deepEqual([bob.drops("bad-esp-info") > 0, sessionOf(bob, alice).rekeys], [true, 0]);
});

Deno.test("an authentic peer's ML-KEM key or ciphertext that is missing or not valid makes no SA", () => {
  const inline = (tlv: Tlv) => replacing(PIECE, ...cutAnnex([tlv], 2048, 2048));
  const cases = [
    ["I2", replacing(PIECE)],
    ["I2", inline(KEM_KEY.of(new Uint8Array(1184).fill(0xff)))],
    ["R2", replacing(PIECE)],
    ["R2", inline(KEM_CIPHERTEXT.of(new Uint8Array(1087)))],
  ] as const;
  for (const [kind, change] of cases) {
    const { alice, bob, forger } = alike();
    const [from, to] = kind === "I2" ? [alice, bob] : [bob, alice];
    const installs = to.bus.record(setSas);
    forger.rewrite({ from, kind }, change);
    assert.equal(delivers(alice, bob, 100), false);
    assert.deepEqual([to.drops("bad-kem-value"), installs], [1, []]);
  }
});

Deno.test("an offer or a choice that is stripped or altered on the way fails the exchange", () => {
  for (const kind of ["R1", "I2"] as const) {
    for (const change of [replacing(KEM_LIST), replacing(KEM_LIST, KEM_LIST.of([37]))]) {
      const { net, alice, bob } = twoHosts();
      const hook = net.alter({ kind }, (datagram) => {
        const { bytes, tlvs } = parse(datagram);
        datagram.payload = concat(u32(0), appendParameters(bytes.subarray(0, HEADER_BYTES), change([...tlvs])));
      });
      assertRefused(alice, bob, kind === "R1" ? /signature is not valid/ : /refused the connection/);
      assert.equal(bob.count("base-exchanges"), 0);
      hook.remove();
      alice.request(dial, { peer: bob.hit });
      assert.deepEqual(agreed({ net, alice, bob }), [true, true]);
    }
  }
});

Deno.test("an R1 from when the responder had hybrid keys off does not stand in for the offer", () => {
  // The first is younger than its puzzle's lifetime.
  for (const age of [100, seconds(60)]) {
    const { net, alice, bob } = twoHosts({ bob: set("off") });
    const held = net.hold({ kind: "R1" });
    alice.send(bob, "hello");
    net.runUntil(() => held.matched.length > 0);
    bob.configure(set("prefer").settings);
    net.runFor(age);
    net.intercept({ kind: "I1" }, () => net.inject(held.matched[0]));
    assertRefused(alice, bob, /did not complete/);
  }
});

Deno.test("where the pieces or all large packets are dropped, the exchange fails and never falls back", () => {
  const losses = [
    (datagram: Sent) => sizeOf(datagram) > 800,
    ({ kind, from }: Sent) => kind === "piece" && from.name === "alice",
    ({ kind, from }: Sent) => kind === "piece" && from.name === "bob",
  ];
  for (const where of losses) {
    const { net, alice, bob } = twoHosts();
    const [i2s, esp] = [net.record({ kind: "I2" }), net.record({ kind: "ESP", from: alice })];
    net.drop({ where });
    const stream = new Stream(alice, bob, { every: 500 });
    net.runFor(seconds(15));
    assert.match(alice.association(bob)!.problem!, /may be dropping packets/);
    assert.deepEqual([stream.arrivals, esp], [[], []]);
    assert.ok(i2s.every((i2) => parse(i2).has(KEM_LIST)));
  }
});

Deno.test("hybrid keys take no further round trip, and R1 grows only by the offer", () => {
  const [hybrid, plain] = (["prefer", "off"] as const).map((setting) => {
    const { net, alice, bob } = twoHosts({ delay: 20, alice: set(setting), bob: set(setting) });
    const r1s = net.record({ kind: "R1" });
    net.runFor(100);
    const ping = alice.ping(bob);
    return { time: net.runUntil(() => ping.roundTrip), r1: sizeOf(r1s[0]) };
  });
  assert.deepEqual([hybrid.time, hybrid.r1], [plain.time, plain.r1 + 8]);
  assert.ok(hybrid.time < 4 * 40);
});

Deno.test("keys are hybrid through a rendezvous server and a relay, and with encrypted signaling", () => {
  const stories = [
    connectedViaRvs(),
    connectedViaRvs({ relay: true }),
    connect(alike({ signaling_modes: ["esp"] })),
    connect(alike({ signaling_modes: ["esp-tcp"], transport: "ip" })),
  ];
  for (const story of stories) {
    story.bob.request(rekey, { peer: story.alice.hit, dh: true });
    assertTalk(story);
    assert.deepEqual(agreed(story), [true, true]);
  }
});

Deno.test("a rekey's pieces pass through a rendezvous server", () => {
  const { net, alice, bob, hub } = connectedViaRvs();
  net.drop({ from: alice, to: bob, where: (datagram) => sizeOf(datagram) > 400 && datagram.kind !== "ESP" });
  const relayed = net.record({ from: hub, to: bob, kind: "piece" });
  alice.request(rekey, { peer: bob.hit, dh: true });
  assert.ok(relayed.length > 0);
  assert.deepEqual([sessionOf(alice, bob).rekeys, alice.count("base-exchanges")], [1, 2]);
});

Deno.test("a new exchange beside live SAs loses no packet, although its R2 is lost", () => {
  const { net, alice, bob } = connected();
  const streams = [new Stream(alice, bob, { every: 2 }), new Stream(bob, alice, { every: 2 })];
  net.drop({ kind: "R2", times: 1 });
  alice.restart("signaling");
  net.runUntil(() => alice.association(bob)?.state === "ESTABLISHED" && bob.count("base-exchanges") === 2);
  net.runFor(seconds(1));
  for (const stream of streams) stream.stop();
  net.runFor(100);
  assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
  // The old SAs are gone after 30 s.
  net.runFor(seconds(40));
  assertDelivers(bob, alice, 10);
});

Deno.test("a responder's held packet waits for the initiator to have R2", () => {
  const { net, alice, bob } = twoHosts();
  net.drop({ from: bob, kind: "I1" });
  net.drop({ kind: "R2", times: 1 });
  bob.send(alice, "held");
  net.runFor(300);
  alice.request(dial, { peer: bob.hit });
  net.runUntil(() => alice.received.length > 0, 20);
  assert.equal(alice.received[0].text, "held");
});

Deno.test("exchanges and crossing rekeys end in the same hybrid keys under loss, duplication and reordering", () => {
  for (let seed = 1; seed <= 6; seed++) {
    const story = twoHosts({ seed, loss: 0.15, duplication: 0.1, jitter: 30 });
    const { net, alice, bob } = story;
    const streams = [new Stream(alice, bob, { every: 200 }), new Stream(bob, alice, { every: 200 })];
    net.runUntil(() => streams.every(({ arrivals }) => arrivals.length > 0), seconds(30));
    for (let round = 0; round < 6; round++) {
      for (const [from, to] of [[alice, bob], [bob, alice]]) {
        from.bus.request(rekey, { peer: to.hit, dh: net.random.chance(0.6) });
      }
      net.runFor(net.random.between(0, 1000));
    }
    net.conditions.loss = 0;
    net.runFor(seconds(5));
    assertTalk(story, 50);
    assert.deepEqual(secrets(alice, "HYBRID").at(-1), secrets(bob, "HYBRID").at(-1), `seed ${seed}`);
    assert.equal(alice.drops("esp-bad-icv") + bob.drops("esp-bad-icv"), 0, `seed ${seed}`);
  }
});
