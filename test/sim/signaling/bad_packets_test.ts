import assert from "node:assert/strict";
import { sendParameterProblem } from "../../../shared/bus/contract/forwarder.ts";
import { close, rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { concat, u16 } from "../../../shared/wire/bytes.ts";
import { buildPacket, withOwnLength } from "../../../shared/wire/packet.ts";
import * as base from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { encodeTlv } from "../../../shared/wire/tlv.ts";
import { hipPacketOf, ip } from "../rig/datagram.ts";
import { hipDatagram, parse, replacing } from "../rig/forger.ts";
import { assertDelivers, connect, connected, twoHosts } from "../rig/stories.ts";
import { alike, assertRefused, assertTalk, notifications, sessionOf } from "./stories.ts";

const unknown = (type: number) => ({ type, contents: Uint8Array.of(1, 2, 3) });

for (const kind of ["R1", "I2", "R2"] as const) {
  Deno.test(`no ${kind} with a flipped bit in any parameter makes an association`, () => {
    const { net, alice, bob } = twoHosts();
    const receiver = kind === "I2" ? bob : alice;
    const held = net.hold({ kind });
    alice.send(bob, "hello");
    net.runUntil(() => held.matched.length > 0);
    const [original] = held.matched;
    // An R1's puzzle is not signed, and a changed one fails only at the responder.
    const tlvs = parse(original).tlvs.filter(({ type }) => type !== base.PUZZLE.type);
    for (const { offset, contents } of tlvs) {
      const payload = original.payload.slice();
      payload[4 + offset + 4 + contents.length - 1] ^= 1;
      net.inject({ ...original, payload });
    }
    const before = receiver.association(receiver === bob ? alice : bob)?.state;
    net.runFor(8);
    assert.equal(receiver.association(receiver === bob ? alice : bob)?.state, before);
    const signaling = receiver.processes.find(({ name }) => name === "signaling")!;
    assert.equal(Object.values(signaling.counters.drops).reduce((a, b) => a + b, 0), tlvs.length);
    held.release();
    net.runUntil(() => bob.received.length === 1);
  });
}

Deno.test("a malformed header or framing is counted by reason, and ICMP points at the fault", () => {
  const { net, alice, bob } = connected();
  const i1 = () => buildPacket({ type: "I1", version: 2, sender: alice.hit, receiver: bob.hit }, [unknown(600)]);
  const cases: [string, Uint8Array, number?][] = [
    ["unknown-version", i1().fill(0x31, 3, 4), 3],
    ["unknown-packet-type", i1().fill(9, 2, 3)],
    ["truncated", i1().fill(200, 43, 44), 42],
    ["parameters-out-of-order", withOwnLength(concat(i1(), encodeTlv(unknown(598)))), 48],
    ["unknown-critical-parameter", withOwnLength(concat(i1(), encodeTlv(unknown(601)))), 48],
  ];
  const problems = bob.bus.record(sendParameterProblem);
  for (const [reason, packet, pointer] of cases) {
    net.inject(hipDatagram(alice, bob, packet));
    net.runFor(20);
    assert.equal(bob.drops(reason), 1, reason);
    assert.equal(problems.pop()?.offset, pointer, reason);
  }
  assertDelivers(alice, bob);
});

Deno.test("an I2 that chooses what was not offered gets the matching NOTIFY", () => {
  const value = new Uint8Array(96);
  const cases = {
    INVALID_DH_CHOSEN: base.DIFFIE_HELLMAN.of([{ group: 8, value }]),
    INVALID_HIP_CIPHER_CHOSEN: base.HIP_CIPHER.of([1]),
    INVALID_ESP_TRANSFORM_CHOSEN: base.ESP_TRANSFORM.of([13, 9]),
    ENCRYPTION_FAILED: base.ENCRYPTED.of(new Uint8Array(17)),
    INVALID_SYNTAX: base.ESP_INFO.of({ keymatIndex: 0, oldSpi: 0, newSpi: 999 }),
    UNSUPPORTED_CRITICAL_PARAMETER_TYPE: unknown(4097),
  };
  for (const [name, tlv] of Object.entries(cases)) {
    const { alice, bob, forger } = alike();
    forger.rewrite({ kind: "I2", from: alice }, replacing(tlv, tlv));
    assertRefused(alice, bob, new RegExp(`bob refused the connection \\(${name}\\)`));
    assert.equal(bob.association(alice), undefined);
  }
});

Deno.test("a public value outside its group is refused in R1 and in I2", () => {
  for (const kind of ["R1", "I2"] as const) {
    const { alice, bob, forger } = alike();
    const [from, to] = kind === "R1" ? [bob, alice] : [alice, bob];
    const offCurve = base.DIFFIE_HELLMAN.of([{ group: 7, value: new Uint8Array(64).fill(1) }]);
    forger.rewrite({ kind, from }, replacing(offCurve, offCurve));
    assertRefused(alice, bob, /bob/);
    assert.ok(to.drops("bad-dh-value") > 0);
  }
});

Deno.test("an unknown parameter that is not critical is passed over, and HOST_ID may be in the clear", () => {
  const story = alike();
  const { alice, bob, forger } = story;
  for (const from of [alice, bob]) forger.rewrite({ from }, (tlvs) => [...tlvs, unknown(32770), unknown(64600)]);
  forger.rewrite({ from: alice, kind: "I2" }, replacing(base.ENCRYPTED, base.HOST_ID.of(alice.key.identity(2))));
  assertTalk(story);
  alice.request(rekey, { peer: bob.hit, dh: false });
  assert.deepEqual(alice.request(close, { peer: bob.hit }), { closed: 1, acknowledged: true });
});

Deno.test("an I2 from another address than its R1 went to is no solution", () => {
  const { net, alice, bob } = twoHosts();
  net.alter({ kind: "I2" }, (datagram) => datagram.source = ip("203.0.113.66"));
  const toVictim = net.record({ from: bob, where: (d) => d.destination === "203.0.113.66" && d.kind !== "ICMP" });
  assertRefused(alice, bob, /did not complete/);
  assert.ok(bob.drops("bad-puzzle") > 0);
  assert.deepEqual(toVictim, []);
});

Deno.test("a replayed I2 never makes the same keys again", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const i2s = net.record({ kind: "I2" });
  connect(story);
  const { exchange } = sessionOf(bob, alice);
  net.inject(i2s[0]);
  net.runFor(100);
  assert.equal(sessionOf(bob, alice).exchange, exchange);

  alice.request(close, { peer: bob.hit });
  for (const [wait, reason] of [[seconds(10), "replayed"], [seconds(30), "stale-puzzle"]] as const) {
    net.runFor(wait);
    net.inject(i2s[0]);
    net.runFor(100);
    assert.equal(bob.drops(reason), 1);
  }
  assert.equal(bob.count("base-exchanges"), 1);
});

Deno.test("replaying every packet of an association changes nothing", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const recording = net.intercept({ where: (datagram) => !!hipPacketOf(datagram) }, (each, pass) => pass(each));
  connect(story);
  for (const dh of [false, true]) alice.request(rekey, { peer: bob.hit, dh });
  net.runFor(100);
  recording.remove();
  const before = [sessionOf(alice, bob), sessionOf(bob, alice)];
  for (const datagram of recording.matched) net.inject(datagram);
  net.runFor(seconds(2));
  assert.deepEqual([sessionOf(alice, bob), sessionOf(bob, alice)], before);
  assertTalk(story, 20);
});

Deno.test("an UPDATE or CLOSE with a bad MAC or signature is dropped", () => {
  for (const kind of ["UPDATE", "CLOSE"] as const) {
    for (const [parameter, reason] of [[base.HIP_MAC, "bad-mac"], [base.HIP_SIGNATURE, "bad-signature"]] as const) {
      const { net, alice, bob } = connected();
      net.alter({ kind, from: alice }, (datagram) => parse(datagram).find(parameter)!.contents[9] ^= 1);
      alice.bus.request(kind === "CLOSE" ? close : rekey as never, { peer: bob.hit, dh: false });
      net.runFor(20);
      assert.equal(bob.drops(reason), 1);
      assert.deepEqual([bob.association(alice)?.state, sessionOf(bob, alice).rekeys], ["ESTABLISHED", 0]);
    }
  }
});

Deno.test("an authentic UPDATE that makes no sense is refused and says why", () => {
  const dh = base.DIFFIE_HELLMAN.of([{ group: 7, value: new Uint8Array(64).fill(1) }]);
  const story = alike();
  const { net, alice, bob, forger } = story;
  const i2s = net.record({ kind: "I2" });
  connect(story);
  const oldSpi = parse(i2s[0]).require(base.ESP_INFO).newSpi;
  const cases = [
    ["unknown-critical-parameter", "UNSUPPORTED_CRITICAL_PARAMETER_TYPE", unknown(4097)],
    ["bad-esp-info", "INVALID_SYNTAX", base.ESP_INFO.of({ keymatIndex: 500, oldSpi: 1234, newSpi: 5678 })],
    ["bad-esp-info", "INVALID_SYNTAX", base.ESP_INFO.of({ keymatIndex: 500, oldSpi, newSpi: 5678 }), dh],
    ["bad-esp-info", "INVALID_SYNTAX", base.ESP_INFO.of({ keymatIndex: 0, oldSpi, newSpi: 5678 }), dh],
    ["malformed-parameter", "INVALID_SYNTAX", { type: LOCATOR_SET.type, contents: u16(0, 0x0400, 0, 60) }],
  ] as const;
  for (const [reason, notify, ...tlvs] of cases) {
    const [before, answers] = [bob.drops(reason), net.record({ from: bob, kind: "NOTIFY" })];
    forger.send(alice, bob, "UPDATE", [base.SEQ.of(7), ...tlvs]);
    net.runFor(50);
    assert.equal(bob.drops(reason), before + 1);
    assert.equal(notifications(answers)[0], notify);
  }
  forger.send(alice, bob, "UPDATE", []);
  net.runFor(50);
  assert.equal(bob.drops("update-without-seq"), 1);
  bob.request(rekey, { peer: alice.hit, dh: false });
  assertTalk(story);
});

Deno.test("a preferred locator of an unknown type gets LOCATOR_TYPE_UNSUPPORTED", () => {
  const { net, alice, bob, forger } = connect(alike());
  const answers = net.record({ from: bob, kind: "NOTIFY" });
  const locator = Uint8Array.of(0, 77, 1, 1, 0, 0, 0, 60, 1, 2, 3, 4);
  forger.send(alice, bob, "UPDATE", [base.SEQ.of(7), { type: LOCATOR_SET.type, contents: locator }]);
  net.runFor(20);
  assert.deepEqual(notifications(answers), ["LOCATOR_TYPE_UNSUPPORTED"]);
  assert.deepEqual(parse(answers[0]).require(base.NOTIFICATION).data, locator);
});

Deno.test("a NOTIFY is logged if it is authentic, and never ends an association", () => {
  const story = connect(alike());
  const { net, alice, bob, forger } = story;
  const error = (type: number) => [base.NOTIFICATION.of({ type, data: new Uint8Array() })];
  forger.send(alice, bob, "NOTIFY", error(42));
  forger.send(alice, bob, "NOTIFY", error(9999));
  const forged = buildPacket({ type: "NOTIFY", version: 2, sender: alice.hit, receiver: bob.hit }, error(24));
  net.inject(hipDatagram(alice, bob, forged));
  net.runFor(seconds(1));
  assert.deepEqual(bob.logged(/reported an error/).map(({ text }) => /\((.*?)\)/.exec(text)![1]), [
    "BLOCKED_BY_POLICY",
    "error 9999",
  ]);
  assert.equal(bob.drops("bad-signature"), 1);
  assertTalk(story, 20);
});
