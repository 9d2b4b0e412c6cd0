import assert from "node:assert/strict";
import { probeAnswered } from "../../../shared/bus/contract/forwarder.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ip, sizeOf } from "../rig/datagram.ts";
import type { Sent } from "../rig/network.ts";
import { assertDelivers, connect, connected, Stream, twoHosts } from "../rig/stories.ts";
import { assertAtMost, claim, locatorsOf, pathsOf } from "./views.ts";

const VICTIM = ip("203.0.113.66");
/** The debt that signaling may run up, in bytes. */
const OVERDRAFT = 1024;
const bytes = (datagrams: Sent[]) => datagrams.reduce((sum, datagram) => sum + sizeOf(datagram), 0);

/** Bob says only what the test makes him say, and has a second address. */
function scripted() {
  return connected({ bob: { addresses: ["198.51.100.1", "198.51.100.2"], services: { mobility: null } } });
}

Deno.test("a HIT, an LSI, a link-local, group or own address, or one routed into the TUN device, is never used", () => {
  const story = twoHosts({
    alice: { addresses: ["192.0.2.1", "2001:db8:a::1"] },
    bob: { services: { mobility: null } },
  });
  story.alice.host.routedIntoTun.push("10.99.0.0/16");
  const { net, alice, bob } = connect(story);
  const unfit = [bob.hit, "198.19.0.7", "fe80::1", "169.254.1.1", "224.0.0.1", "127.0.0.1", "192.0.2.1", "10.99.0.1"];
  const sent = net.record({ from: alice });
  const stream = new Stream(alice, bob);
  for (const address of unfit) claim(bob, alice, [{ address, preferred: true }, { address: bob.address }]);
  claim(bob, alice, unfit.map((address) => ({ address })));
  net.runFor(seconds(2));
  assert.deepEqual([...new Set(sent.map(({ destination }) => destination))], [bob.address]);
  assertAtMost(stream.longestGap, 20, "the gap");
});

/**
 * Connects Bob, who is scripted, and records all that he sends and all that goes to 203.0.113.0/24. After `forge` his
 * packets claim to come from VICTIM, only so many get through, and he hears nothing more.
 */
function watched(settings = {}) {
  const story = twoHosts({ alice: { settings }, bob: { settings, services: { mobility: null } } });
  const { net, bob } = story;
  let left = Infinity;
  net.drop({ from: bob, where: () => left-- <= 0 });
  const earned = net.record({ from: bob, where: ({ kind }) => kind !== "R1" });
  const aimed = net.record({ where: ({ destination }) => destination.startsWith("203.0.113.") });
  const forge = (packets = Infinity) => {
    left = packets;
    net.alter({ from: bob }, (datagram) => void (datagram.source = VICTIM));
    net.drop({ to: bob });
  };
  const assertBounded = () => {
    assert.ok(aimed.length > 0, "something is sent to the third party");
    const largest = Math.max(...aimed.map(sizeOf));
    assertAtMost(bytes(aimed), bytes(earned) + OVERDRAFT + largest, "bytes at the third party");
  };
  return { ...connect(story), earned, aimed, forge, assertBounded };
}

Deno.test("a peer cannot aim more traffic at a third party than it has sent itself", () => {
  const { net, alice, bob, earned, aimed, forge, assertBounded } = watched();
  for (let i = 0; i < 10; i++) bob.send(alice, new Uint8Array(500));
  net.runFor(seconds(0.1));
  forge();
  new Stream(alice, bob, { every: 1, size: 1000 });
  claim(bob, alice, [{ address: VICTIM, preferred: true }]);
  net.runFor(seconds(1));
  const data = bytes(aimed.filter(({ kind }) => kind === "ESP"));
  assert.ok(data > 4000, "data follows the peer on credit");
  assertAtMost(data, bytes(earned), "data at the third party");
  assertBounded();
  assert.equal(locatorsOf(alice, bob)[VICTIM], "UNVERIFIED");
});

Deno.test("the answer to a rekey from a false source is retransmitted there only as far as credit goes", () => {
  for (const mode of ["default", "esp"]) {
    const { net, alice, bob, forge, assertBounded } = watched({ signaling_modes: [mode] });
    net.runFor(seconds(5));
    // The UPDATE, and the rest of its ML-KEM key.
    forge(2);
    bob.bus.request(rekey, { peer: alice.hit, dh: true });
    net.runFor(seconds(120));
    assertBounded();
  }
});

Deno.test("checks of many announced addresses, and new base exchanges, stay within the credit", () => {
  const { net, alice, bob, assertBounded } = watched();
  const victims = Array.from({ length: 15 }, (_, i) => ({ address: `203.0.113.${i + 1}`, preferred: i === 0 }));
  claim(bob, alice, [{ address: bob.address }, ...victims]);
  net.drop({ to: bob });
  new Stream(alice, bob, { every: 500, size: 100 });
  net.runFor(seconds(20));
  assertBounded();
});

Deno.test("a new preferred locator is verified before it replaces an ACTIVE one", () => {
  const { net, alice, bob } = scripted();
  const stream = new Stream(alice, bob);
  const checks = net.hold({ where: ({ destination }) => destination === "198.51.100.2" });
  claim(bob, alice, [{ address: "198.51.100.1" }, { address: "198.51.100.2", preferred: true }]);
  assert.deepEqual(locatorsOf(alice, bob), { "198.51.100.1": "ACTIVE", "198.51.100.2": "UNVERIFIED" });
  assert.deepEqual([...new Set(checks.matched.map(({ kind }) => kind))], ["UPDATE"]);
  checks.release();
  net.runFor(seconds(1));
  assert.deepEqual(pathsOf(alice, bob), ["192.0.2.1 > 198.51.100.2"]);
  assertAtMost(stream.longestGap, 11, "the gap");
});

Deno.test("a locator is DEPRECATED when its lifetime ends, and needs verifying again when it is renewed", () => {
  const { net, alice, bob } = scripted();
  const locators = [{ address: "198.51.100.1" }, { address: "198.51.100.2", preferred: true, lifetime: 5 }];
  claim(bob, alice, locators);
  assert.deepEqual(pathsOf(alice, bob), ["192.0.2.1 > 198.51.100.2"]);
  net.runFor(seconds(5));
  assert.equal(locatorsOf(alice, bob)["198.51.100.2"], "DEPRECATED");
  assert.deepEqual(pathsOf(alice, bob), ["192.0.2.1 > 198.51.100.1"]);
  net.drop({ where: ({ destination }) => destination === "198.51.100.2" });
  claim(bob, alice, locators);
  assert.equal(locatorsOf(alice, bob)["198.51.100.2"], "UNVERIFIED");
});

Deno.test("an empty LOCATOR_SET deprecates every address", () => {
  const { alice, bob } = scripted();
  claim(bob, alice, [{ address: "198.51.100.1" }, { address: "198.51.100.2" }]);
  alice.net.drop({ from: alice });
  claim(bob, alice, []);
  assert.deepEqual(locatorsOf(alice, bob), { "198.51.100.1": "DEPRECATED", "198.51.100.2": "DEPRECATED" });
});

Deno.test("data and signaling each go to the locator of their traffic type", () => {
  const { net, alice, bob } = scripted();
  claim(bob, alice, [
    { address: "198.51.100.1", traffic: "signaling", preferred: true },
    { address: "198.51.100.2", traffic: "data", preferred: true },
  ]);
  const sent = net.record({ from: alice });
  alice.eth0.add("192.0.2.2");
  assertDelivers(alice, bob);
  net.runFor(seconds(1));
  assert.deepEqual([...new Set(sent.map(({ kind, destination }) => `${kind} ${destination}`))].sort(), [
    "ESP 198.51.100.2",
    "UPDATE 198.51.100.1",
  ]);
});

Deno.test("a peer that keeps announcing new addresses leaves a bounded table", () => {
  const { alice, bob } = scripted();
  for (let round = 0; round < 6; round++) {
    const others = Array.from({ length: 15 }, (_, i) => ({ address: `203.0.${round}.${i + 1}` }));
    claim(bob, alice, [{ address: bob.address }, ...others]);
  }
  assertAtMost(Object.keys(locatorsOf(alice, bob)).length, 20, "locators");
  assertDelivers(alice, bob);
});

Deno.test("a new address that is announced from the old one takes over once it is verified", () => {
  const { alice, bob } = scripted();
  claim(bob, alice, [{ address: "198.51.100.2", preferred: true }]);
  assert.deepEqual(pathsOf(alice, bob), ["192.0.2.1 > 198.51.100.2"]);
});

Deno.test("a peer that answers no probe is left in peace while its data arrives", () => {
  const { net, alice, bob } = twoHosts({ bob: { services: { mobility: null } } });
  alice.bus.watch(probeAnswered, () => false);
  const signaling = net.record({ where: ({ kind }) => kind === "UPDATE" || kind === "I1", from: alice });
  for (let i = 0; i < 10; i++) {
    bob.ping(alice);
    net.runFor(seconds(1));
  }
  net.runFor(seconds(5));
  assert.equal(signaling.length, 0);
});
