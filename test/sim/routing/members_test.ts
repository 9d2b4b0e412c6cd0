import assert from "node:assert/strict";
import { addressesDisplaced, findMember } from "../../../shared/bus/contract/network.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { host, HUB_SETTINGS, TestNetwork, twoMembers } from "../network/stories.ts";
import { assertAnswered, carried, lsiOf } from "./stories.ts";

const addressOf = (network, node) => network.statusOn(node).member.ipv4;

function secondNetwork({ net }, ipv4, ...members) {
  const hub = host(net, "workhub", { settings: HUB_SETTINGS });
  net.runFor(10);
  const work = new TestNetwork(hub, "work", ipv4);
  for (const member of members) work.join(member);
  net.runFor(seconds(2));
  return work;
}

Deno.test("the first packet to a member's address finds the member, which sees the sender's address", () => {
  const { home, alice, bob } = twoMembers();
  const [from, to] = [addressOf(home, alice), addressOf(home, bob)];
  assert.equal(assertAnswered(alice, from, bob, to), from);
  const ping = bob.ping(from, { from: to, size: 1400 });
  bob.net.runUntil(() => ping.roundTrip !== undefined);
});

Deno.test("a packet for an address that no member has is refused after one question", () => {
  const { net, home, alice } = twoMembers();
  const questions = alice.bus.record(findMember);
  for (let i = 0; i < 3; i++) alice.send("10.77.200.200", "anyone?", { from: addressOf(home, alice) });
  net.runFor(500);
  assert.deepEqual(alice.host.programs.errors.map(({ type, code }) => [type, code]), Array(3).fill([3, 1]));
  assert.deepEqual([questions.length, alice.drops("unknown-member")], [1, 3]);
});

Deno.test("a scan of a network's addresses with signaling away is held within bounds, and then refused", () => {
  const { net, home, alice } = twoMembers();
  const from = addressOf(home, alice);
  alice.kill("signaling");
  for (let i = 0; i < 300; i++) alice.send(`10.77.${100 + (i >> 8)}.${i & 255}`, "anyone?", { from });
  net.runFor(seconds(4));
  assert.deepEqual([alice.drops("unknown-member"), alice.drops("hold-full")], [256, 44]);
});

Deno.test("one socket calls a host by its LSI and by two networks' addresses, and each answers for itself", () => {
  const story = twoMembers();
  const { home, alice, bob } = story;
  const work = secondNetwork(story, "10.88.0.0/16", alice, bob);
  for (const network of [home, work, home]) {
    const from = addressOf(network, alice);
    assert.equal(assertAnswered(alice, from, bob, addressOf(network, bob)), from);
  }
  assert.equal(carried(alice, lsiOf(alice), bob, lsiOf(alice, bob))?.source, alice.hit);
  // A masqueraded container has the LSI as its source, whatever it calls.
  assert.equal(assertAnswered(alice, lsiOf(alice), bob, addressOf(work, bob)), lsiOf(bob, alice));

  assert.equal(carried(alice, addressOf(home, alice), bob, addressOf(work, bob)), undefined);
  assert.equal(alice.drops("foreign-source"), 1);
});

Deno.test("of two networks with one prefix only the first has IPv4 addresses, and the resolver is told", () => {
  const story = twoMembers();
  const { home, alice, bob } = story;
  const displaced = alice.bus.record(addressesDisplaced);
  secondNetwork(story, "10.77.0.0/16", alice);
  assertAnswered(alice, addressOf(home, alice), bob, addressOf(home, bob));
  assert.deepEqual(displaced.at(-1).prefixes, ["10.77.0.0/16"]);
  assert.ok(alice.logged(/members of work have no IPv4 addresses here/).length > 0);
});

Deno.test("the policy holds for members' addresses: answers pass, and a change cuts a live flow", () => {
  const { net, home, alice, bob } = twoMembers();
  const [from, to] = [addressOf(home, alice), addressOf(home, bob)];
  home.allow({ from: ["alice"], to: ["bob"], ports: ["udp/53"] });
  net.runFor(seconds(2));
  assertAnswered(alice, from, bob, to, { port: 53 });
  assert.equal(carried(alice, from, bob, to, { port: 54 }), undefined);
  assert.equal(carried(bob, to, alice, from, { port: 53 }), undefined);
  home.allow({ from: ["alice"], to: ["bob"], ports: ["udp/54"] });
  net.runFor(seconds(2));
  assert.equal(carried(alice, from, bob, to, { port: 53 }), undefined);
});

Deno.test("a revoked member's address leads nowhere", () => {
  const { net, home, alice, bob } = twoMembers();
  const [from, to] = [addressOf(home, alice), addressOf(home, bob)];
  assertAnswered(alice, from, bob, to);
  home.revoke(bob);
  net.runFor(seconds(2));
  assert.equal(carried(alice, from, bob, to), undefined);
  assert.equal(carried(bob, to, alice, from, { port: 40000, sourcePort: 7000 }), undefined);
});

Deno.test("members' addresses work again after a restart of the forwarder with the hub down", () => {
  const { net, hub, home, alice, bob } = twoMembers({ nat: null });
  const [from, to] = [addressOf(home, alice), addressOf(home, bob)];
  assertAnswered(alice, from, bob, to);
  hub.kill();
  alice.restart("forwarder");
  net.runFor(seconds(1));
  assertAnswered(alice, from, bob, to);
});
