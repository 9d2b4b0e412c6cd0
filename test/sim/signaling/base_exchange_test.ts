import assert from "node:assert/strict";
import { close, connect, signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { parameterName } from "../../../shared/wire/known_parameters.ts";
import * as base from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { hipPacketOf, ip, protocols } from "../rig/datagram.ts";
import { parse, replacing } from "../rig/forger.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers, connected, twoHosts } from "../rig/stories.ts";
import { alike, assertRefused, assertTalk, byHitOrder, sessionOf } from "./stories.ts";

Deno.test("the base exchange is four packets with the parameters of RFC 7401 and RFC 7402", () => {
  const { net, alice, bob } = alike({ crypto: { post_quantum: "off", chacha20_poly1305: false } });
  const sent = net.record({ where: (datagram) => !!hipPacketOf(datagram) });
  assertDelivers(alice, bob);
  assert.deepEqual(
    sent.map(parse).map(({ type, tlvs }) => [type, ...tlvs.map((t) => parameterName(t.type))].join(" ")),
    [
      "I1 DH_GROUP_LIST",
      "R1 R1_COUNTER PUZZLE DH_GROUP_LIST DIFFIE_HELLMAN HIP_CIPHER NAT_TRAVERSAL_MODE TRANSACTION_PACING HOST_ID " +
      "HIT_SUITE_LIST TRANSPORT_FORMAT_LIST ESP_TRANSFORM HIP_SIGNATURE_2",
      "I2 ESP_INFO R1_COUNTER SOLUTION DIFFIE_HELLMAN HIP_CIPHER NAT_TRAVERSAL_MODE ENCRYPTED TRANSPORT_FORMAT_LIST " +
      "ESP_TRANSFORM HIP_MAC HIP_SIGNATURE",
      "R2 ESP_INFO HIP_MAC_2 HIP_SIGNATURE",
    ],
  );
  assert.deepEqual([sessionOf(alice, bob).dhGroup, sessionOf(alice, bob).espSuite], [7, 13]);
  const hostIdentity = alice.key.identity(2).bytes.subarray(2, 18).join();
  assert.ok(!sent[2].payload.join().includes(hostIdentity), "the initiator's key is in the clear");
});

Deno.test("the responder keeps no state before a solved puzzle", () => {
  const { net, alice, bob } = twoHosts();
  net.drop({ kind: "I2" });
  alice.send(bob, "hello");
  net.runFor(100);
  assert.equal(alice.association(bob)?.state, "I2-SENT");
  assert.equal(bob.request(signalingStatus, { offset: 0 }).total, 0);
});

Deno.test("R2-SENT ends with the first data, or with the Exchange Complete timeout", () => {
  for (const data of [true, false]) {
    const { net, alice, bob } = twoHosts();
    alice.request(connect, { peer: bob.hit });
    net.runFor(20);
    assert.equal(bob.association(alice)?.state, "R2-SENT");
    if (data) assertDelivers(alice, bob);
    net.runFor(data ? 1 : seconds(5.1));
    assert.equal(bob.association(alice)?.state, "ESTABLISHED");
  }
});

for (const kind of ["I1", "R1", "I2", "R2"] as const) {
  Deno.test(`the first packet is delivered although ${kind} is lost twice`, () => {
    const { net, alice, bob } = twoHosts();
    const lost = net.drop({ kind, times: 2 });
    assertDelivers(alice, bob);
    assert.equal(lost.matched.length, 2);
    assert.equal(bob.count("base-exchanges"), 1);
  });
}

Deno.test("exchanges complete through loss, duplication and reordering", () => {
  for (let seed = 1; seed <= 12; seed++) {
    const { net, alice, bob } = twoHosts({ seed, loss: 0.15, duplication: 0.3, jitter: 40 });
    alice.send(bob, "hello");
    bob.send(alice, "hello");
    net.runFor(seconds(8));
    net.conditions.loss = 0;
    assertTalk({ net, alice, bob });
  }
});

Deno.test("hosts that call each other at the same moment get one association, and both packets arrive", () => {
  for (const lead of [0, 3, 7, 12]) {
    for (const first of ["greater", "lesser"] as const) {
      const story = twoHosts();
      const { greater, lesser } = byHitOrder(story);
      const [a, b] = first === "greater" ? [greater, lesser] : [lesser, greater];
      a.send(b, "from a");
      story.net.runFor(lead);
      b.send(a, "from b");
      story.net.runFor(seconds(3));
      assert.deepEqual([a.received.map((r) => r.text), b.received.map((r) => r.text)], [["from b"], ["from a"]]);
      assert.deepEqual([a.count("base-exchanges"), b.count("base-exchanges")], [1, 1]);
    }
  }
});

Deno.test("an I2 that lost a crossing and arrives late does not undo the association", () => {
  const story = twoHosts();
  const { greater, lesser } = byHitOrder(story);
  const late = story.net.hold({ kind: "I2", from: greater });
  greater.send(lesser, "hello");
  story.net.runUntil(() => late.matched.length > 0);
  assertDelivers(lesser, greater);
  story.net.runFor(100);
  late.release();
  story.net.runFor(100);
  assert.equal(lesser.drops("replayed"), 1);
  assertTalk(story, 20);
});

Deno.test("the smaller HIT answers a call while its own I1 goes nowhere", () => {
  const story = twoHosts();
  const { greater, lesser } = byHitOrder(story);
  lesser.addPeer(greater, { addresses: ["203.0.113.99"] });
  lesser.send(greater, "held");
  assertDelivers(greater, lesser, seconds(1));
  story.net.runUntil(() => greater.received[0]?.text === "held", 10);
});

/** The lesser host's first I1s are lost, so it takes the other for slow, and waits seconds to repeat an I2 that is lost too. */
function withLostI2() {
  const story = twoHosts();
  const { greater, lesser } = byHitOrder(story);
  story.net.drop({ kind: "I1", from: lesser, times: 8 });
  const lost = story.net.drop({ kind: "I2", from: lesser, times: 1 });
  lesser.send(greater, "held");
  story.net.runUntil(() => lost.matched.length > 0, seconds(4));
  story.net.runFor(300);
  const arrives = () => story.net.runUntil(() => greater.received[0]?.text === "held", 300);
  return { story, greater, lesser, arrives };
}

Deno.test("the smaller HIT answers a call from a new address while its own I2 goes to the old one", () => {
  const { story, greater, lesser, arrives } = withLostI2();
  greater.moveTo("198.51.100.9");
  assertDelivers(greater, lesser, 300);
  arrives();
  assertTalk(story, 20);
});

Deno.test("the smaller HIT answers a call from the same address too, long after its own I2 was lost", () => {
  const { story, greater, lesser, arrives } = withLostI2();
  assertDelivers(greater, lesser, 300);
  arrives();
  assertTalk(story, 20);
});

Deno.test("an initiator that moves after its I2 starts over at once, since the puzzle was for its old address", () => {
  const { story, lesser, arrives } = withLostI2();
  lesser.moveTo("192.0.2.9");
  arrives();
  assertTalk(story, 20);
});

Deno.test("at most three I1s leave at once, and later ones singly", () => {
  const { net, alice, bob } = twoHosts();
  alice.addPeer(bob, { addresses: [...[1, 2, 3, 4, 5].map((n) => `203.0.113.${n}`), bob.address] });
  const i1s = net.record({ kind: "I1" });
  assertDelivers(alice, bob, 300);
  assert.deepEqual(Object.values(Object.groupBy(i1s, ({ at }) => at)).map((group) => group!.length), [3, 1, 1, 1]);
});

Deno.test("transport auto tries plain IP shortly after UDP", () => {
  const { net, alice, bob } = twoHosts();
  net.drop({ where: ({ protocol }) => protocol === protocols.udp });
  assertDelivers(alice, bob, 400);
  assert.equal(sessionOf(alice, bob).path?.remote.port, 0);
});

Deno.test("a changed transport setting applies to the next exchange", () => {
  const { alice, bob } = connected();
  alice.request(close, { peer: bob.hit });
  alice.configure({ transport: "ip" });
  assert.equal(alice.request(connect, { peer: bob.hit }).session?.path?.remote.port, 0);
});

Deno.test("the responder's order of preference decides", () => {
  const { alice, bob } = connected({
    alice: { settings: { crypto: { dh_groups: [7, 8], esp_suites: [13, 8] } } },
    bob: { settings: { crypto: { dh_groups: [9, 8, 7], esp_suites: [9, 8, 13] } } },
  });
  assert.deepEqual([sessionOf(alice, bob).dhGroup, sessionOf(alice, bob).espSuite], [8, 8]);
});

Deno.test("a changed list of groups in I1 is seen as a downgrade", () => {
  const { alice, bob, forger } = alike();
  forger.rewrite({ kind: "I1", from: alice }, () => [base.DH_GROUP_LIST.of([11])]);
  assertRefused(alice, bob, /chose modp2048 \(11\) over p256 \(7\)/);
  assert.ok(alice.drops("downgrade") > 0);
});

Deno.test("without a common algorithm, both users learn which setting to change", () => {
  const cases = { dh_groups: [[7], [8]], esp_suites: [[13], [7]], hip_ciphers: [[2], [1]] };
  for (const [setting, [own, theirs]] of Object.entries(cases)) {
    const { net, alice, bob } = twoHosts({
      alice: { settings: { crypto: { [setting]: own } } },
      bob: { settings: { crypto: { [setting]: theirs } } },
    });
    assertRefused(alice, bob, new RegExp(`bob offers only .* crypto.${setting} lists none`));
    net.runFor(20);
    assert.equal(bob.logged(new RegExp(`alice reported an error .* crypto.${setting}`)).length > 0, true);
  }
});

Deno.test("an unlisted host is refused, and told the line that would let it in", () => {
  const { alice, bob } = twoHosts();
  bob.removePeer(alice);
  assertRefused(alice, bob, new RegExp(`bob refused .*BLOCKED_BY_POLICY.* On bob, run: hipnet add NAME ${alice.hit}`));
  assert.ok(bob.drops("unlisted-peer") > 0);
  assert.equal(bob.association(alice), undefined);
  bob.configure({ access: { allow: [alice.hit] } });
  assert.equal(alice.request(connect, { peer: bob.hit }).state, "ESTABLISHED");
});

Deno.test("another identity at the peer's address is refused and reported, and retries back off", () => {
  const { net, alice, bob, forger } = alike();
  const stranger = new Node(net, "stranger", { addresses: ["203.0.113.5"] });
  forger.rewrite({ kind: "R1", from: bob }, replacing(base.HOST_ID, base.HOST_ID.of(stranger.key.identity(2))));
  const starts: number[] = [];
  for (let state; net.now < seconds(40); net.runFor(100)) {
    alice.send(bob, "secret");
    if (state !== alice.association(bob)?.state && (state = alice.association(bob)?.state) === "I1-SENT") {
      starts.push(net.now);
    }
  }
  assert.match(alice.association(bob)!.problem!, new RegExp(`another identity \\(${stranger.hit}\\)`));
  assert.deepEqual(starts.slice(1).map((at, i) => Math.round((at - starts[i]) / 1000)), [6, 7, 9, 13]);
  assert.deepEqual(bob.received, []);
});

Deno.test("a host with a new key at the peer's address gets nothing, and the user is told what may be wrong", () => {
  const { net, alice, bob } = twoHosts();
  const heir = new Node(net, "heir", { addresses: ["203.0.113.5"] });
  alice.addPeer(bob, { addresses: [heir.address] });
  heir.addPeer(alice);
  assertRefused(alice, bob, /does not answer at 203.0.113.5: .* another identity/);
  assert.equal(heir.association(alice), undefined);
});

Deno.test("a peer without an address fails at once", () => {
  const { net, alice, bob } = twoHosts();
  alice.addPeer(bob, { addresses: [] });
  assertRefused(alice, bob, /bob has no known address/);
  assert.ok(net.now < 10);
});

Deno.test("I2 returns R1's counter verbatim, and its signed and unsigned echoes", () => {
  const { net, alice, bob, forger } = alike();
  const [signed, one, two] = [Uint8Array.of(1, 2, 3), Uint8Array.of(4), Uint8Array.of(5, 6)];
  let counter: Uint8Array | undefined;
  forger.rewrite({ kind: "R1", from: bob }, (tlvs, r1) => {
    counter = r1.find(base.R1_COUNTER)!.contents.fill(0xab, 0, 4);
    return [...tlvs, base.ECHO_REQUEST_SIGNED.of(signed), ...[one, two].map(base.ECHO_REQUEST_UNSIGNED.of)];
  });
  const i2s = net.record({ kind: "I2" });
  assertDelivers(alice, bob);
  const i2 = parse(i2s[0]);
  assert.deepEqual(i2.find(base.R1_COUNTER)!.contents, counter);
  assert.deepEqual([i2.get(base.ECHO_RESPONSE_SIGNED), i2.all(base.ECHO_RESPONSE_UNSIGNED)], [signed, [one, two]]);
});

Deno.test("I2 goes to the preferred locator of R1", () => {
  const { net, alice, bob, forger } = alike({}, { bob: { addresses: ["198.51.100.1", "198.51.100.2"] } });
  const preferred = { address: ip("198.51.100.2"), traffic: "both", preferred: true, lifetime: 60 } as const;
  forger.rewrite({ kind: "R1", from: bob }, (tlvs) => [...tlvs, LOCATOR_SET.of({ locators: [preferred] })]);
  const i2s = net.record({ kind: "I2" });
  assertDelivers(alice, bob);
  assert.deepEqual(i2s.map(({ destination }) => destination), ["198.51.100.2"]);
});

Deno.test("a host with two addresses lists them where exchange.locators says", () => {
  for (const [locators, expected] of [["none", ""], ["i2-r2", "I2 R2"], ["all", "R1 I2 R2"]] as const) {
    const { net, alice, bob } = alike({ exchange: { locators } }, {
      alice: { addresses: ["192.0.2.1", "2001:db8::1"] },
      bob: { addresses: ["198.51.100.1", "2001:db8::2"] },
    });
    const sent = net.record({ where: (datagram) => !!hipPacketOf(datagram) && datagram.kind !== "UPDATE" });
    net.runFor(100);
    assertDelivers(alice, bob);
    assert.equal(sent.map(parse).filter((packet) => packet.has(LOCATOR_SET)).map((p) => p.type).join(" "), expected);
  }
});
