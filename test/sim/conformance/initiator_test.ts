import assert from "node:assert/strict";
import { puzzleTest } from "../../../shared/crypto/puzzle.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { concat, u16, u32, u8 } from "../../../shared/wire/bytes.ts";
import { decryptParameters } from "../../../shared/wire/encrypted.ts";
import * as p from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { adding, type Bending, replacing, ScriptedPeer, without } from "./scripted_peer.ts";

/** Without the retransmissions of I1, which go on meanwhile. */
const answersTo = (peer: ScriptedPeer, r1: Uint8Array) => peer.answersTo(r1).filter((type) => type !== "I1");

Deno.test("a responder with only the mandatory parameters is reached, over UDP and over IP", () => {
  for (const plainIp of [false, true]) {
    const peer = new ScriptedPeer({ plainIp });
    const i2 = peer.respond();
    assert.deepEqual(i2.tlvs.map(({ type }) => type), [65, 321, 513, 579, 641, 2049, 4095, 61505, 61697]);
    assert.deepEqual(i2.require(p.ESP_INFO).keymatIndex, peer.keys.end);
    const hidden = decryptParameters(i2, peer.keys.inbound.encryption);
    assert.deepEqual(hidden.require(p.HOST_ID).bytes, peer.node.key.identity(2).bytes);
    assert.ok(peer.pings());
  }
});

Deno.test("a host with several addresses sends no critical extension in the base exchange by default", () => {
  const addresses = ["192.0.2.1", "2001:db8::1"];
  assert.ok(!new ScriptedPeer({ addresses }).respond().has(LOCATOR_SET));
  const peer = new ScriptedPeer({ addresses });
  const [r1] = peer.ask(peer.i1());
  assert.ok(!r1.has(LOCATOR_SET) && !peer.ask(peer.i2(r1))[0].has(LOCATOR_SET));
});

Deno.test("I2 returns R1_COUNTER, the Opaque field and every echo unchanged, and solves the puzzle", () => {
  const peer = new ScriptedPeer();
  const counter = { type: p.R1_COUNTER.type, contents: u32(0xdeadbeef, 1, 2) };
  const echoes = [
    p.ECHO_REQUEST_SIGNED.of(u8(1, 2, 3)),
    p.ECHO_REQUEST_UNSIGNED.of(u8(4)),
    p.ECHO_REQUEST_UNSIGNED.of(u8(5)),
  ];
  const i2 = peer.respond({ edit: adding(counter, ...echoes) }, 11);
  assert.deepEqual(i2.find(counter)?.contents, counter.contents);
  assert.deepEqual([i2.all(p.ECHO_RESPONSE_SIGNED), i2.all(p.ECHO_RESPONSE_UNSIGNED)], [[u8(1, 2, 3)], [u8(4), u8(5)]]);
  const { opaque, difficulty, i, j } = i2.require(p.SOLUTION);
  assert.deepEqual([opaque, difficulty], [0xabcd, 11]);
  assert.ok(puzzleTest({ hash: "sha384", difficulty, i, initiator: peer.node.hit, responder: peer.hit })(j));
});

Deno.test("unknown algorithms and formats in R1's lists are passed over, and one of each list is chosen", () => {
  const i2 = new ScriptedPeer().respond({
    edit: replacing(
      p.DH_GROUP_LIST.of([200, 7]),
      p.HIP_CIPHER.of([99, 1, 2, 4, 98, 97, 96, 95]),
      p.ESP_TRANSFORM.of([99, 98, 97, 96, 95, 7, 8, 13]),
      p.TRANSPORT_FORMAT_LIST.of([3000, 4095]),
      { type: p.HIT_SUITE_LIST.type, contents: u8(0x90, 0x20) },
    ),
  });
  assert.deepEqual([p.HIP_CIPHER, p.ESP_TRANSFORM, p.TRANSPORT_FORMAT_LIST].map((kind) => i2.require(kind)), [
    [2],
    [8],
    [4095],
  ]);
});

Deno.test("HIP_MAC_2 covers the responder's HOST_ID as it was sent, with its domain identifier", () => {
  const peer = new ScriptedPeer();
  const { algorithm, bytes } = peer.identity;
  const nai = new TextEncoder().encode("peer@example.net");
  peer.respond({
    edit: replacing({ type: 705, contents: concat(u16(bytes.length, 2 << 12 | nai.length, algorithm), bytes, nai) }),
  });
  assert.ok(peer.pings());
});

Deno.test("a forged or malformed R1 is dropped in silence, and a good one after it is answered", () => {
  const peer = new ScriptedPeer();
  const faults: Bending[] = [
    { spoil: "signature" },
    { edit: replacing(p.HOST_ID.of(new ScriptedPeer({ seed: 2 }).identity)) },
    { edit: without(p.PUZZLE) },
    { edit: replacing({ type: p.DIFFIE_HELLMAN.type, contents: u8(7, 9, 9) }) },
    { edit: replacing(p.DIFFIE_HELLMAN.of([{ group: 7, value: new Uint8Array(64).fill(1) }])) },
    { edit: adding({ type: 1001, contents: u8() }) },
  ];
  peer.called();
  for (const fault of faults) assert.deepEqual([answersTo(peer, peer.r1(fault)), peer.icmp], [[], []]);
  assert.equal(peer.state, "I1-SENT");
  assert.deepEqual(answersTo(peer, peer.r1()), ["I2"]);
});

Deno.test("an R1 that offers nothing acceptable, or not its best group, gets no I2", () => {
  const offers = [
    [p.DH_GROUP_LIST.of([8, 7]), []],
    [p.DH_GROUP_LIST.of([10]), ["NO_DH_PROPOSAL_CHOSEN"]],
    [p.HIP_CIPHER.of([1]), ["NO_HIP_PROPOSAL_CHOSEN"]],
    [p.ESP_TRANSFORM.of([7]), ["NO_ESP_PROPOSAL_CHOSEN"]],
    [p.HIT_SUITE_LIST.of([1]), ["UNSUPPORTED_HIT_SUITE"]],
  ] as const;
  for (const [parameter, answers] of offers) {
    const peer = new ScriptedPeer();
    peer.called();
    assert.deepEqual(peer.answersTo(peer.r1({ edit: replacing(parameter) })), answers);
    peer.net.runUntil(() => peer.state === "E-FAILED");
  }
});

Deno.test("an R2 with a bad MAC or signature is dropped, and I2 is sent again", () => {
  const peer = new ScriptedPeer();
  peer.called();
  const [i2] = peer.ask(peer.r1());
  peer.acceptI2(i2);
  for (const spoil of ["mac", "signature"] as const) peer.ask(peer.r2({ spoil }));
  assert.equal(peer.state, "I2-SENT");
  assert.deepEqual(peer.next("I2").bytes, i2.bytes);
  peer.ask(peer.r2());
  assert.equal(peer.state, "ESTABLISHED");
});

Deno.test("R1 and R2 are dropped in ESTABLISHED", () => {
  const peer = new ScriptedPeer();
  peer.respond();
  const r2 = peer.r2({ edit: replacing(p.ESP_INFO.of({ keymatIndex: peer.keys.end, oldSpi: 0, newSpi: 0x7777 })) });
  assert.deepEqual([peer.ask(r2), peer.ask(peer.r1()), peer.pings()], [[], [], true]);
});

Deno.test("I1 goes to at most three addresses at once, is repeated to one at a time, and ends in E-FAILED", () => {
  const peer = new ScriptedPeer();
  const addresses = [1, 2, 3, 4, 5].map((n) => `203.0.113.${n}`);
  peer.node.configure({ peers: [{ name: "peer", hit: peer.hit, addresses }] });
  const sent = peer.net.record({ kind: "I1" });
  peer.node.send(peer.hit, "first");
  peer.net.runUntil(() => peer.state === "E-FAILED");
  const bursts = Object.values(Object.groupBy(sent, ({ at }) => at)).map((burst) => burst!.length);
  assert.ok(bursts[0] <= 3 && bursts.slice(1).every((count) => count === 1) && sent.length > addresses.length);
});

Deno.test("ICMP unreachable does not end the wait for R1", () => {
  const peer = new ScriptedPeer();
  const sent = peer.net.record({ kind: "I1" });
  peer.called();
  peer.host.sendIcmp({ kind: "unreachable", value: 0, quoted: sent[0] });
  peer.net.runFor(seconds(1));
  assert.deepEqual(answersTo(peer, peer.r1()), ["I2"]);
});

Deno.test("a responder that is slow, and remembers only its latest R1, is reached", () => {
  for (const thinking of [0, 300, 900]) {
    const peer = new ScriptedPeer();
    peer.node.send(peer.hit, "first");
    while (peer.state !== "ESTABLISHED") {
      peer.net.runUntil(() => peer.inbox.length > 0 || peer.state === "ESTABLISHED", seconds(30));
      const packet = peer.inbox.shift();
      const answer = packet?.type === "I1" ? peer.r1() : packet?.type === "I2" && peer.acceptI2(packet) && peer.r2();
      if (!answer) continue;
      peer.net.runFor(thinking);
      peer.send(answer);
      peer.net.runFor(10);
    }
    assert.ok(peer.pings(), `${thinking} ms for each answer`);
  }
});
