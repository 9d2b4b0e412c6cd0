import assert from "node:assert/strict";
import { close, rekey } from "../../../shared/bus/contract/signaling.ts";
import { generateDhKey } from "../../../services/signaling/core/diffie_hellman.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { u8 } from "../../../shared/wire/bytes.ts";
import { headerOffsets, type Packet } from "../../../shared/wire/packet.ts";
import * as p from "../../../shared/wire/parameters/base.ts";
import { ScriptedPeer } from "./scripted_peer.ts";

const connected = (plainIp = false) => new ScriptedPeer({ plainIp }).initiate();
const acks = (answers: Packet[]) => answers.map((answer) => answer.get(p.ACK));

function proposal(peer: ScriptedPeer, keymatIndex = peer.index) {
  return p.ESP_INFO.of({ keymatIndex, oldSpi: peer.spi, newSpi: peer.spi + 1 });
}

function newDh(peer: ScriptedPeer) {
  return p.DIFFIE_HELLMAN.of([peer.dh = generateDhKey(7, peer.net.random.bytes)]);
}

function switchSas(peer: ScriptedPeer, update: Packet, keymatIndex = update.require(p.ESP_INFO).keymatIndex) {
  peer.spi++;
  peer.draw({ ...update.require(p.ESP_INFO), keymatIndex });
}

function askRekey(peer: ScriptedPeer, dh = false) {
  peer.node.bus.request(rekey, { peer: peer.hit, dh });
  return peer.next("UPDATE");
}

Deno.test("each SEQ is acknowledged, in any order, again when repeated, and across 2^32", () => {
  const peer = connected();
  for (const id of [1, 0, 0, 5, 2 ** 31, 2 ** 32 - 1, 2, 2 ** 32 - 2]) {
    const [answer, ...more] = peer.ask(peer.build("UPDATE", [p.SEQ.of(id)]));
    assert.deepEqual([answer.require(p.ACK), answer.has(p.SEQ), more], [[id], false, []]);
  }
});

Deno.test("an UPDATE with only ACK, with neither SEQ nor ACK, or with a bad MAC or signature gets no answer", () => {
  const peer = connected();
  assert.deepEqual(peer.ask(peer.build("UPDATE", [p.ACK.of([0])])), []);
  assert.deepEqual(peer.ask(peer.build("UPDATE", [p.ECHO_REQUEST_SIGNED.of(u8(1))])), []);
  for (const spoil of ["mac", "signature"] as const) {
    assert.deepEqual(peer.ask(peer.build("UPDATE", [p.SEQ.of(0)], { spoil })), []);
  }
  assert.deepEqual(acks(peer.ask(peer.update())), [[0]]);
  assert.deepEqual(peer.ask(peer.build("UPDATE", [p.SEQ.of(0)], { spoil: "mac" })), []);
});

Deno.test("signed and unsigned echoes in an UPDATE are each answered in kind", () => {
  const peer = connected();
  const [answer] = peer.ask(peer.update(p.ECHO_REQUEST_SIGNED.of(u8(1, 2)), p.ECHO_REQUEST_UNSIGNED.of(u8(3))));
  assert.deepEqual([answer.get(p.ECHO_RESPONSE_SIGNED), answer.get(p.ECHO_RESPONSE_UNSIGNED)], [u8(1, 2), u8(3)]);
});

Deno.test("an UPDATE with an unknown critical parameter is not processed, and NOTIFY names the type", () => {
  const peer = connected();
  const answers = peer.ask(peer.update(proposal(peer), { type: 0x0fa1, contents: u8() }));
  assert.deepEqual(answers.map((answer) => answer.get(p.NOTIFICATION)), [{ type: 1, data: u8(0x0f, 0xa1) }]);
});

Deno.test("the first UPDATE has ID 0, and is repeated ever more slowly until one of several ACKs names it", () => {
  const peer = connected();
  const sent = peer.net.record({ kind: "UPDATE", from: peer.node });
  const update = askRekey(peer);
  assert.equal(update.require(p.SEQ), 0);
  peer.net.runUntil(() => sent.length === 4);
  const waits = sent.slice(1).map(({ at }, i) => at - sent[i].at);
  assert.ok(waits[0] < waits[1] && waits[1] < waits[2]);
  assert.deepEqual(sent[3].payload, sent[0].payload);
  peer.send(peer.build("UPDATE", [p.ACK.of([77, 0, 78])]));
  peer.net.runFor(seconds(2));
  assert.equal(sent.length, 4);
});

Deno.test("a peer's rekey is answered once, with the KEYMAT Index that it asked for", () => {
  const peer = connected();
  const [index, oldSpi] = [peer.index + 100, peer.nodeSpi];
  const update = peer.update(proposal(peer, index));
  const [answer] = peer.ask(update);
  assert.deepEqual({ ...answer.require(p.ESP_INFO), newSpi: 0 }, { keymatIndex: index, oldSpi, newSpi: 0 });
  assert.deepEqual(peer.ask(update)[0].require(p.ESP_INFO), answer.require(p.ESP_INFO));
  assert.ok(peer.pings(), "the old SAs stay in use until the ACK");
  peer.ask(peer.ack(answer));
  switchSas(peer, answer);
  assert.ok(peer.pings());
});

Deno.test("a rekey never draws KEYMAT that has been used, and data on the new SA stands in for a lost ACK", () => {
  const peer = connected();
  const [answer] = peer.ask(peer.update(proposal(peer, peer.keys.end)));
  assert.equal(answer.require(p.ESP_INFO).keymatIndex, peer.index);
  switchSas(peer, answer);
  peer.pings();
  assert.ok(peer.pings());
});

Deno.test("a peer's rekey with Diffie-Hellman starts a new KEYMAT at index 0, and keeps the HIP keys", () => {
  const peer = connected();
  const [answer] = peer.ask(peer.update(proposal(peer, 0), newDh(peer)));
  assert.equal(answer.require(p.ESP_INFO).keymatIndex, 0);
  peer.nodeDh = answer.require(p.DIFFIE_HELLMAN)[0].value;
  peer.renewKeymat();
  peer.ask(peer.ack(answer));
  switchSas(peer, answer);
  assert.ok(peer.pings());
  assert.deepEqual(acks(peer.ask(peer.update())), [[1]]);
});

Deno.test("a rekey works when only one side brings a new Diffie-Hellman value", () => {
  for (const fromNode of [true, false]) {
    const peer = connected();
    const update = askRekey(peer, fromNode);
    peer.nodeDh = update.get(p.DIFFIE_HELLMAN)?.[0].value ?? peer.nodeDh;
    peer.ask(peer.update(p.ACK.of([0]), proposal(peer, 0), ...fromNode ? [] : [newDh(peer)]));
    peer.renewKeymat();
    switchSas(peer, update, 0);
    assert.ok(peer.pings());
  }
});

Deno.test("a rekey may be answered in two UPDATEs, in either order, and the greater KEYMAT Index counts", () => {
  for (const ackFirst of [true, false]) {
    const peer = connected();
    const update = askRekey(peer);
    const index = peer.index + 40;
    const answers = [peer.ack(update), peer.update(proposal(peer, index))];
    for (const answer of ackFirst ? answers : answers.toReversed()) peer.ask(answer);
    switchSas(peer, update, index);
    assert.ok(peer.pings());
  }
});

Deno.test("a rekey with another group, with Diffie-Hellman and an index, or for an unknown SPI changes nothing", () => {
  const peer = connected();
  const dh = (group: number) => p.DIFFIE_HELLMAN.of([generateDhKey(group, peer.net.random.bytes)]);
  const unknown = p.ESP_INFO.of({ keymatIndex: peer.index, oldSpi: 0x9999, newSpi: 0x9998 });
  for (const parameters of [[proposal(peer, 0), dh(8)], [proposal(peer), dh(7)], [unknown]]) {
    assert.deepEqual([peer.answersTo(peer.update(...parameters)), peer.pings()], [["INVALID_SYNTAX"], true]);
  }
});

Deno.test("a rekey that is acknowledged and never answered is not waited for for ever", () => {
  const peer = connected();
  peer.send(peer.ack(askRekey(peer)));
  assert.equal(peer.next("I1", seconds(30)).receiver, peer.hit);
  assert.ok(peer.pings());
});

Deno.test("NOTIFY is logged and changes no state, whatever its type", () => {
  const peer = connected();
  for (const type of [7, 42, 9999, 40000]) {
    assert.deepEqual(peer.ask(peer.build("NOTIFY", [p.NOTIFICATION.of({ type, data: u8(1) })])), []);
  }
  assert.ok(peer.pings());
  assert.equal(peer.node.logged(/INVALID_SYNTAX|BLOCKED_BY_POLICY|error 9999/).length, 3);
});

Deno.test("CLOSE needs its MAC and signature, gets its echo back each time, and ends the SAs", () => {
  const peer = connected();
  const echo = [p.ECHO_REQUEST_SIGNED.of(u8(9, 9))];
  for (const spoil of ["mac", "signature"] as const) {
    assert.deepEqual(peer.ask(peer.build("CLOSE", echo, { spoil })), []);
  }
  assert.ok(peer.pings());
  for (const _ of ["first", "repeated"]) {
    assert.deepEqual(peer.ask(peer.build("CLOSE", echo))[0].require(p.ECHO_RESPONSE_SIGNED), u8(9, 9));
  }
  assert.deepEqual([peer.state, peer.pings()], ["CLOSED", false]);
  assert.equal(peer.called().sender, peer.node.hit);
});

Deno.test("only a CLOSE_ACK with the right echo ends CLOSING", () => {
  const peer = connected();
  peer.node.bus.request(close, { peer: peer.hit });
  const nonce = peer.next("CLOSE").require(p.ECHO_REQUEST_SIGNED);
  peer.ask(peer.build("CLOSE_ACK", [p.ECHO_RESPONSE_SIGNED.of(u8(1))]));
  peer.ask(peer.build("CLOSE_ACK", [p.ECHO_RESPONSE_SIGNED.of(nonce)], { spoil: "mac" }));
  assert.equal(peer.state, "CLOSING");
  peer.ask(peer.build("CLOSE_ACK", [p.ECHO_RESPONSE_SIGNED.of(nonce)]));
  assert.equal(peer.state, undefined);
});

Deno.test("without an association UPDATE and CLOSE get ICMP, and R1, R2 and NOTIFY nothing", () => {
  const peer = connected(true);
  peer.node.restart();
  peer.net.runFor(seconds(1));
  for (const packet of [peer.update(), peer.build("CLOSE", [p.ECHO_REQUEST_SIGNED.of(u8(1))])]) {
    assert.deepEqual([peer.ask(packet), peer.icmp.map(({ value }) => value)], [[], [20 + headerOffsets.sender]]);
  }
  for (const packet of [peer.r2(), peer.r1(), peer.build("NOTIFY", [p.NOTIFICATION.of({ type: 7, data: u8() })])]) {
    assert.deepEqual([peer.ask(packet), peer.icmp], [[], []]);
  }
});
