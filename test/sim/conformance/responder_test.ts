import assert from "node:assert/strict";
import { hitOf } from "../../../shared/crypto/orchid.ts";
import { hitToBytes } from "../../../shared/net/hit.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { concat, u16, u32, u8 } from "../../../shared/wire/bytes.ts";
import { encryptParameters } from "../../../shared/wire/encrypted.ts";
import { headerOffsets, Packet } from "../../../shared/wire/packet.ts";
import * as p from "../../../shared/wire/parameters/base.ts";
import { protocols } from "../rig/datagram.ts";
import { adding, type Bending, replacing, ScriptedPeer, without } from "./scripted_peer.ts";

const IPV4_HEADER = 20;

Deno.test("an initiator with only the mandatory parameters connects, over UDP and over IP", () => {
  for (const plainIp of [false, true]) assert.ok(new ScriptedPeer({ plainIp }).initiate().pings());
});

Deno.test("R1 has the mandatory parameters, a puzzle of no difficulty, and leaves no state", () => {
  const peer = new ScriptedPeer();
  const [r1] = peer.ask(peer.i1());
  assert.deepEqual([...r1.bytes.subarray(0, 8)].toSpliced(1, 1), [59, 2, 0x21, 0, 0, 0, 0]);
  const critical = r1.tlvs.map(({ type }) => type).filter((type) => type % 2 === 1);
  assert.deepEqual(critical, [129, 257, 511, 513, 579, 705, 715, 2049, 4095, 61633]);
  assert.equal(r1.require(p.PUZZLE).difficulty, 0);
  assert.ok(r1.require(p.HIP_CIPHER).includes(2) && r1.require(p.ESP_TRANSFORM).includes(8));
  assert.ok(r1.require(p.HIT_SUITE_LIST).includes(1));
  for (const { whole, contents } of r1.tlvs) assert.ok(whole.subarray(4 + contents.length).every((byte) => byte === 0));
  assert.equal(peer.state, undefined);
});

Deno.test("R1 is precomputed, and its Diffie-Hellman value is replaced once an I2 has used it", () => {
  const peer = new ScriptedPeer();
  const [first, second] = [peer.ask(peer.i1())[0], peer.ask(peer.i1())[0]];
  assert.deepEqual(first.require(p.HIP_SIGNATURE_2), second.require(p.HIP_SIGNATURE_2));
  assert.notDeepEqual(first.require(p.PUZZLE).i, second.require(p.PUZZLE).i);
  const [later] = peer.initiate().ask(peer.i1());
  assert.notDeepEqual(later.require(p.DIFFIE_HELLMAN), first.require(p.DIFFIE_HELLMAN));
  assert.ok(later.require(p.R1_COUNTER) > first.require(p.R1_COUNTER));
});

Deno.test("R1 has the first of the responder's groups that I1 lists, or any if there is none", () => {
  const peer = new ScriptedPeer({ settings: { crypto: { dh_groups: [8, 7] } } });
  const chosen = (groups: number[]) => peer.ask(peer.i1(groups))[0].require(p.DIFFIE_HELLMAN)[0].group;
  assert.deepEqual([chosen([7, 8]), chosen([99, 7]), chosen([99])], [8, 7, 8]);
});

Deno.test("reserved bits, unknown controls, padding and trailing data are ignored", () => {
  const peer = new ScriptedPeer();
  const bytes = (packet: Uint8Array) => {
    packet.set([packet[2] | 0x80, 0x2e, 0, 0, 0xff, 0xfe], headerOffsets.type);
    for (const { whole, contents } of Packet.parse(packet).tlvs) whole.fill(0xee, 4 + contents.length);
  };
  const [r1] = peer.ask(concat(peer.i1([7], { bytes }), u32(1, 2)));
  peer.acceptR2(peer.ask(peer.i2(r1, { bytes }))[0]);
  assert.ok(peer.pings());
});

Deno.test("unknown parameters that are not critical are passed over, signed or not", () => {
  const peer = new ScriptedPeer();
  const edit = adding(...[2, 800, 40000, 65000].map((type) => ({ type, contents: u8(1, 2, 3) })));
  peer.acceptR2(peer.ask(peer.i2(peer.ask(peer.i1([7], { edit }))[0], { edit }))[0]);
  assert.deepEqual(peer.answersTo(peer.build("UPDATE", [p.SEQ.of(0)], { edit })), ["UPDATE"]);
});

Deno.test("an I1 with a bad checksum, an unknown type or another host's HIT gets no answer at all", () => {
  const peer = new ScriptedPeer({ plainIp: true });
  for (const [at, value] of [[headerOffsets.type, 99], [headerOffsets.receiver + 9, ~hitToBytes(peer.node.hit)[9]]]) {
    assert.deepEqual([peer.ask(peer.i1().with(at, value)), peer.icmp], [[], []]);
  }
  peer.sendAs(protocols.hip, peer.i1());
  peer.net.runFor(seconds(1));
  assert.deepEqual([peer.inbox, peer.icmp], [[], []]);
});

Deno.test("an unknown version, parameters out of order and an unknown critical one in I1 get ICMP and no NOTIFY", () => {
  const peer = new ScriptedPeer({ plainIp: true });
  const extra = peer.i1([7], { edit: adding({ type: 601, contents: u32(0) }) });
  const cases = [[peer.i1().with(3, 0x31), 3], [extra.with(48, 0), 48], [extra, 48]] as const;
  for (const [packet, offset] of cases) {
    assert.deepEqual(peer.ask(packet), []);
    assert.deepEqual(peer.icmp.map(({ kind, value }) => [kind, value]), [["parameter-problem", IPV4_HEADER + offset]]);
  }
});

Deno.test("R1s to one address are limited in rate", () => {
  const peer = new ScriptedPeer();
  const stranger = peer.i1().with(headerOffsets.sender + 9, ~hitToBytes(peer.hit)[9]);
  for (let i = 0; i < 100; i++) peer.send(stranger);
  peer.net.runFor(100);
  assert.ok(peer.inbox.length > 0 && peer.inbox.length < 30, `${peer.inbox.length} R1s`);
});

Deno.test("I2 may hide its HOST_ID, leave out R1_COUNTER, and start its ESP keys later in KEYMAT", () => {
  const peer = new ScriptedPeer();
  const { random } = peer.net;
  peer.initiate({
    edit: (tlvs) => [
      ...without(p.R1_COUNTER)(without(p.HOST_ID)(without(p.ESP_INFO)(tlvs))),
      p.ESP_INFO.of({ keymatIndex: 500, oldSpi: 0, newSpi: peer.spi }),
      encryptParameters([p.HOST_ID.of(peer.identity)], peer.keys.outbound.encryption, random.bytes),
    ],
  });
  assert.equal(peer.index, 500 + 2 * (16 + 32));
  assert.ok(peer.pings());
});

Deno.test("an ECDSA key with a leading 04 is accepted under the HIT of those bytes", () => {
  const peer = new ScriptedPeer({
    identity(usual) {
      const bytes = concat(usual.bytes.subarray(0, 2), u8(4), usual.bytes.subarray(2));
      return { ...usual, bytes, hit: hitOf(2, usual.algorithm, bytes)! };
    },
  });
  assert.ok(peer.initiate().pings());
});

Deno.test("an I2 for a puzzle that was never set gets ICMP that points at #J", () => {
  const peer = new ScriptedPeer({ plainIp: true });
  const [r1] = peer.ask(peer.i1());
  r1.require(p.PUZZLE).i[20] ^= 1;
  const i2 = peer.i2(r1);
  assert.deepEqual(peer.ask(i2), []);
  const j = Packet.parse(i2).require(p.SOLUTION).j.byteOffset;
  assert.deepEqual(peer.icmp.map(({ value }) => value), [IPV4_HEADER + j]);
});

Deno.test("a puzzle holds for its lifetime, and not for ever", () => {
  const peer = new ScriptedPeer();
  peer.net.runFor(minutes(3) - seconds(1));
  const [r1] = peer.ask(peer.i1());
  peer.net.runFor(seconds(2 ** (r1.require(p.PUZZLE).lifetime - 32)) - 100);
  assert.deepEqual(peer.answersTo(peer.i2(r1)), ["R2"]);
  const [another] = peer.ask(peer.i1());
  // It ends between two keepalives.
  peer.net.runFor(minutes(5) + seconds(7));
  assert.deepEqual(peer.answersTo(peer.i2(another)), []);
});

Deno.test("each fault in an I2 with a solved puzzle gets its NOTIFY, and leaves no state", () => {
  const peer = new ScriptedPeer();
  const other = new ScriptedPeer({ seed: 2 });
  const faults: [Bending, string?][] = [
    [{ edit: replacing(p.HIP_CIPHER.of([1])) }, "INVALID_HIP_CIPHER_CHOSEN"],
    [{ edit: replacing(p.HIP_CIPHER.of([2, 4])) }, "INVALID_HIP_CIPHER_CHOSEN"],
    [{ edit: replacing(p.ESP_TRANSFORM.of([7])) }, "INVALID_ESP_TRANSFORM_CHOSEN"],
    [{ edit: replacing(p.ESP_TRANSFORM.of([8, 9])) }, "INVALID_ESP_TRANSFORM_CHOSEN"],
    [{ edit: replacing(p.TRANSPORT_FORMAT_LIST.of([3000])) }, "INVALID_ESP_TRANSFORM_CHOSEN"],
    [{ edit: replacing(p.DIFFIE_HELLMAN.of([{ ...peer.dh, group: 8 }])) }, "INVALID_DH_CHOSEN"],
    [{ edit: replacing(p.DIFFIE_HELLMAN.of([{ group: 7, value: new Uint8Array(64).fill(1) }])) }],
    [{ edit: replacing(p.HOST_ID.of(other.identity)) }, "INVALID_HIT"],
    [{ edit: (tlvs) => [...without(p.HOST_ID)(tlvs), p.ENCRYPTED.of(new Uint8Array(96))] }, "ENCRYPTION_FAILED"],
    [{ edit: replacing(p.ESP_INFO.of({ keymatIndex: 128, oldSpi: 5, newSpi: 6 })) }, "INVALID_SYNTAX"],
    [{ edit: replacing(p.ESP_INFO.of({ keymatIndex: 0, oldSpi: 0, newSpi: 6 })) }, "INVALID_SYNTAX"],
    [{ edit: adding({ type: 1001, contents: u16(0) }) }, "UNSUPPORTED_CRITICAL_PARAMETER_TYPE"],
    [{ spoil: "mac" }, "HIP_MAC_FAILED"],
    [{ spoil: "signature" }, "AUTHENTICATION_FAILED"],
  ];
  const [r1] = peer.ask(peer.i1());
  for (const [bending, notification] of faults) {
    assert.deepEqual(peer.answersTo(peer.i2(r1, bending)), notification ? [notification] : []);
    assert.equal(peer.state, undefined);
  }
  assert.deepEqual(peer.answersTo(peer.i2(r1)), ["R2"]);
});

Deno.test("a repeated I2 gets the same R2, and once its association is gone, nothing", () => {
  const peer = new ScriptedPeer();
  const i2 = peer.i2(peer.ask(peer.i1())[0]);
  const [r2] = peer.ask(i2);
  assert.deepEqual(peer.ask(i2)[0].bytes, r2.bytes);
  peer.initiate();
  assert.deepEqual(peer.ask(i2), []);
  assert.ok(peer.pings());
});

Deno.test("R2-SENT becomes ESTABLISHED on data, on an UPDATE, or in time", () => {
  const triggers = [
    (peer: ScriptedPeer) => peer.pings(),
    (peer: ScriptedPeer) => peer.ask(peer.update()),
    (peer: ScriptedPeer) => peer.net.runFor(seconds(10)),
  ];
  for (const trigger of triggers) {
    const peer = new ScriptedPeer().initiate();
    assert.equal(peer.state, "R2-SENT");
    trigger(peer);
    assert.equal(peer.state, "ESTABLISHED");
  }
});

Deno.test("an I1 leaves an association as it is, and a new I2 replaces it", () => {
  const peer = new ScriptedPeer().initiate();
  assert.ok(peer.pings());
  assert.deepEqual([peer.answersTo(peer.i1()), peer.pings(), peer.state], [["R1"], true, "ESTABLISHED"]);
  assert.ok(peer.initiate().pings());
});
