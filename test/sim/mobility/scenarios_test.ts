/** The scenarios of draft-nikander-hip-mm-02 §5, with LOCATOR_SET in place of REA and ESP_INFO in place of NES. */
import assert from "node:assert/strict";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ACK, ECHO_REQUEST_SIGNED, ECHO_RESPONSE_SIGNED, ESP_INFO, SEQ } from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import type { Sent } from "../rig/network.ts";
import { connect, connected, Stream, twoHosts } from "../rig/stories.ts";
import { assertAtMost, assertBothWays, locatorsOf, packetOf, pathsOf } from "./views.ts";

const balancing = { settings: { mobility: { load_balancing: true } } };

/** An UPDATE as the figures of RFC 8046 write it. */
function figure(datagram: Sent): string {
  const packet = packetOf(datagram);
  const present = [ESP_INFO, LOCATOR_SET, SEQ, ACK, ECHO_REQUEST_SIGNED, ECHO_RESPONSE_SIGNED].filter((p) =>
    packet.has(p)
  );
  return `${datagram.from.name}: ${present.map(({ name }) => name.replace("_SIGNED", "")).join(" ")}`;
}

const readdress = ["alice: ESP_INFO LOCATOR_SET SEQ", "bob: ESP_INFO SEQ ACK ECHO_REQUEST", "alice: ACK ECHO_RESPONSE"];

for (const rekeys of [false, true]) {
  Deno.test(`§5.1 mobility with a single SA pair, ${rekeys ? "with a mobile-initiated rekey" : "without rekeying"}`, () => {
    const { net, alice, bob } = connected({ alice: { settings: { mobility: { rekey_on_move: rekeys } } } });
    net.runFor(seconds(5));
    const updates = net.record({ kind: "UPDATE" });
    alice.moveTo("192.0.2.9");
    net.runFor(seconds(2));
    assert.deepEqual(updates.map(figure), readdress);
    const { oldSpi, newSpi } = packetOf(updates[0]).require(ESP_INFO);
    assert.equal(oldSpi !== newSpi, rekeys);
    assert.deepEqual(packetOf(updates[0]).require(LOCATOR_SET).locators, [
      { address: "192.0.2.9", traffic: "both", preferred: true, lifetime: 0xffff_ffff, spi: newSpi },
    ]);
    assertBothWays(bob, alice);
  });
}

Deno.test("§5.1 mobility with a single SA pair, with a peer-initiated rekey", () => {
  const { net, alice, bob } = connected();
  const announcement = net.record({ kind: "UPDATE", from: alice });
  alice.moveTo("192.0.2.9");
  net.runUntil(() => announcement.length > 0);
  net.runFor(net.conditions.delay);
  bob.request(rekey, { peer: alice.hit, dh: true }, seconds(1));
  assert.equal(locatorsOf(bob, alice)["192.0.2.9"], "ACTIVE");
  assertBothWays(bob, alice);
});

Deno.test("§5.2 host multihoming: a new interface gets an SA pair of its own", () => {
  const { net, alice, bob } = connected({ alice: balancing });
  const updates = net.record({ kind: "UPDATE", from: alice });
  alice.host.addInterface("eth1", ["192.0.3.1"]);
  net.runFor(seconds(2));
  const opening = updates.find((update) => packetOf(update).get(ESP_INFO)?.oldSpi === 0)!;
  const bound = packetOf(opening).require(LOCATOR_SET).locators.find(({ address }) => address === "192.0.3.1");
  assert.deepEqual([opening.source, bound?.spi], ["192.0.3.1", packetOf(opening).require(ESP_INFO).newSpi]);
  assert.deepEqual(pathsOf(bob, alice), ["198.51.100.1 > 192.0.2.1", "198.51.100.1 > 192.0.3.1"]);
});

Deno.test("§5.3 site multihoming: one interface with an address from each provider survives either", () => {
  const { net, alice, bob } = connected({ alice: { addresses: ["192.0.2.1", "203.0.113.9"] } });
  const stream = new Stream(bob, alice);
  net.drop({ where: ({ source, destination }) => [source, destination].includes(alice.address) });
  net.runFor(seconds(2));
  assert.deepEqual(pathsOf(bob, alice), ["198.51.100.1 > 203.0.113.9"]);
  assertAtMost(stream.longestGap, 1000, "the gap");
});

Deno.test("§5.4 dual host multihoming: each host adds an address, and the one pair that is left is found", () => {
  const { net, alice, bob } = connected();
  alice.host.addInterface("eth1", ["192.0.3.1"]);
  bob.host.addInterface("eth1", ["198.51.101.1"]);
  net.runFor(seconds(1));
  const stream = new Stream(alice, bob);
  alice.eth0.silent = bob.eth0.silent = true;
  net.runFor(seconds(2));
  assert.deepEqual(pathsOf(alice, bob), ["192.0.3.1 > 198.51.101.1"]);
  assertAtMost(stream.longestGap, 1000, "the gap");
});

Deno.test("§5.5 combined mobility and multihoming: one interface moves while the other stays", () => {
  const story = twoHosts({ alice: balancing });
  const mobile = story.alice.host.addInterface("wlan0", ["192.0.3.1"]);
  const { net, alice, bob } = connect(story);
  net.runFor(seconds(2));
  const streams = Array.from({ length: 8 }, (_, i) => new Stream(bob, alice, { sourcePort: 50000 + i }));
  mobile.moveTo("192.0.4.1");
  net.runFor(seconds(3));
  assert.deepEqual(pathsOf(bob, alice), ["198.51.100.1 > 192.0.2.1", "198.51.100.1 > 192.0.4.1"]);
  for (const stream of streams) assertAtMost(stream.longestGap, 30, "the gap");
});

Deno.test("§5.6 network renumbering: traffic leaves a deprecated prefix before it is withdrawn", () => {
  const { net, alice, bob } = connected({
    alice: { addresses: ["2001:db8:1::1"] },
    bob: { addresses: ["2001:db8:b::1"] },
  });
  const streams = [new Stream(alice, bob), new Stream(bob, alice)];
  alice.eth0.add("2001:db8:2::1");
  alice.eth0.add("2001:db8:1::1", { deprecated: true });
  net.runFor(seconds(1));
  assert.deepEqual(locatorsOf(bob, alice), { "2001:db8:2::1": "ACTIVE", "2001:db8:1::1": "DEPRECATED" });
  alice.eth0.remove("2001:db8:1::1");
  for (const stream of streams) stream.stop();
  net.runFor(100);
  assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
});

Deno.test("§5.7 initiating the protocol in the base exchange: further addresses are known, and verified after it", () => {
  const settings = { exchange: { locators: "all" as const } };
  const story = twoHosts({
    alice: { addresses: ["192.0.2.1", "192.0.2.2"], settings },
    bob: { addresses: ["198.51.100.1", "198.51.100.2"], settings },
  });
  const updates = story.net.record({ kind: "UPDATE" });
  const { alice, bob } = connect(story);
  assert.deepEqual(locatorsOf(alice, bob), { "198.51.100.1": "ACTIVE", "198.51.100.2": "ACTIVE" });
  assert.deepEqual(locatorsOf(bob, alice), { "192.0.2.1": "ACTIVE", "192.0.2.2": "ACTIVE" });
  assert.ok(updates.length > 0 && updates.every((update) => !packetOf(update).has(LOCATOR_SET)));
});
