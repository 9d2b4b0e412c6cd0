import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { concat, u32, u8 } from "../../../shared/wire/bytes.ts";
import * as p from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { ip } from "../rig/datagram.ts";
import { ScriptedPeer } from "./scripted_peer.ts";

function readdress(peer: ScriptedPeer, ...addresses: string[]) {
  const { spi } = peer;
  const locators = addresses.map((text, i) => ({
    address: ip(text),
    traffic: "both" as const,
    preferred: i === 0,
    lifetime: 600,
    spi,
  }));
  return peer.update(p.ESP_INFO.of({ keymatIndex: 0, oldSpi: spi, newSpi: spi }), LOCATOR_SET.of({ locators }));
}

Deno.test("a peer's readdress is answered with ESP_INFO, SEQ, ACK and an echo, and then followed", () => {
  const peer = new ScriptedPeer().initiate();
  peer.host.interfaces[0].moveTo("198.51.100.9");
  const [answer] = peer.ask(readdress(peer, "198.51.100.9"));
  assert.deepEqual(answer.tlvs.map(({ type }) => type), [65, 385, 449, 897, 61505, 61697]);
  assert.deepEqual([answer.require(p.ESP_INFO).oldSpi, answer.require(p.ESP_INFO).newSpi], [
    peer.nodeSpi,
    peer.nodeSpi,
  ]);
  peer.ask(peer.ack(answer, p.ECHO_RESPONSE_SIGNED.of(answer.require(p.ECHO_REQUEST_SIGNED))));
  assert.ok(peer.pings());
});

Deno.test("a host that moves sends its SPI and the new address first, as a preferred locator of type 1", () => {
  const peer = new ScriptedPeer().initiate();
  peer.pings();
  peer.node.eth0.moveTo("2001:db8::1");
  peer.node.eth0.add("192.0.2.9");
  peer.net.runFor(20);
  const update = peer.inbox.findLast((packet) => packet.has(LOCATOR_SET))!;
  const [{ address, spi, preferred }] = update.require(LOCATOR_SET).locators;
  assert.deepEqual([address, spi, preferred], ["192.0.2.9", peer.nodeSpi, true]);
  assert.deepEqual([update.require(p.ESP_INFO).oldSpi, update.require(p.ESP_INFO).newSpi], [spi, spi]);
});

Deno.test("nothing is ever sent to a multicast or broadcast locator", () => {
  const peer = new ScriptedPeer({ addresses: ["192.0.2.1", "2001:db8::1"] }).initiate();
  const sent = peer.net.record({ from: peer.node });
  peer.ask(readdress(peer, "224.0.0.1", "255.255.255.255", "ff02::1", "198.51.100.1"));
  assert.ok(peer.pings());
  peer.net.runFor(seconds(5));
  assert.deepEqual([...new Set(sent.map(({ destination }) => destination))], ["198.51.100.1"]);
});

Deno.test("a preferred locator of an unknown type is quoted in LOCATOR_TYPE_UNSUPPORTED", () => {
  const peer = new ScriptedPeer().initiate();
  const contents = concat(u8(0, 77, 1, 1), u32(600, 0xcafe));
  const answers = peer.ask(peer.update({ type: LOCATOR_SET.type, contents }));
  assert.deepEqual(answers.flatMap((answer) => answer.all(p.NOTIFICATION)), [{ type: 46, data: contents }]);
  assert.ok(peer.pings());
});

Deno.test("a peer that knows no LOCATOR_SET keeps its association with a host that has two addresses", () => {
  const peer = new ScriptedPeer({ addresses: ["192.0.2.1", "2001:db8::1"] });
  peer.respond();
  for (let second = 0; second < 30; second++) {
    assert.ok(peer.pings(), `after ${second} s`);
    peer.net.runFor(seconds(1));
  }
  assert.ok(!peer.inbox.some(({ type }) => type === "I1"));
});
