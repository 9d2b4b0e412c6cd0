/** The uplink that the routing table prefers has a carrier, and passes nothing. */
import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers, connect, connectedViaRvs, Stream, twoHosts, viaRvs } from "../rig/stories.ts";
import { assertBothWays, multihomed, pathsOf } from "./views.ts";

for (const [name, story] of Object.entries({ "directly": twoHosts, "through a server": viaRvs })) {
  Deno.test(`a host whose first uplink is dead from the start dials ${name} by its second`, () => {
    const { net, alice, bob } = story();
    alice.host.addInterface("eth1", ["192.0.3.1"]);
    alice.eth0.silent = true;
    assertDelivers(alice, bob);
    net.runFor(100);
    assert.deepEqual(pathsOf(alice, bob), ["192.0.3.1 > 198.51.100.1"]);
  });
}

Deno.test("a dial that is answered leaves the second uplink quiet, and none uses one that is excluded", () => {
  for (const exclude of [[], ["eth1"]]) {
    const { net, alice, bob } = twoHosts({ alice: { settings: { mobility: { exclude } } } });
    alice.host.addInterface("eth1", ["192.0.3.1"]);
    alice.eth0.add("192.0.2.2");
    const i1s = net.record({ kind: "I1", where: ({ source }) => source === "192.0.3.1" });
    bob.eth0.silent = exclude.length > 0;
    alice.send(bob, "hello");
    net.runFor(seconds(6));
    assert.equal(i1s.length, 0);
  }
});

Deno.test("a move is announced to a server by the second uplink, for a peer that has moved too", () => {
  const story = viaRvs();
  const { net, alice, bob, hub } = story;
  // Only Bob is registered, so nothing but Alice's own packets can bring the two together.
  alice.configure({ rendezvous: { register_with: [] } });
  const eth1 = alice.host.addInterface("eth1", ["192.0.3.1"]);
  net.runFor(seconds(1));
  connect(story);
  const toHub = net.record({
    kind: "UPDATE",
    from: alice,
    where: ({ source, destination }) => source === "192.0.3.2" && destination === hub.address,
  });
  alice.eth0.silent = true;
  eth1.moveTo("192.0.3.2");
  bob.eth0.moveTo("198.51.100.2");
  new Stream(alice, bob, { every: 100 });
  net.runFor(seconds(4));
  assert.ok(toHub.length > 0);
  assertBothWays(alice, bob, 50);
});

Deno.test("a server that has long been silent is tried at once by an uplink that appears", () => {
  const { net, alice, bob, hub } = connectedViaRvs();
  alice.eth0.silent = true;
  const stream = new Stream(alice, bob, { every: 100 });
  net.runUntil(() => alice.logged(/no path/).length);
  stream.stop();
  net.runFor(seconds(20));
  alice.host.addInterface("eth1", ["192.0.3.1"]);
  net.runFor(200);
  assert.deepEqual(pathsOf(alice, hub), ["192.0.3.1 > 203.0.113.1"]);
});

Deno.test("an idle host follows its peer's new preference, although the packets that led there were lost", () => {
  const { net, alice, bob } = multihomed();
  net.runFor(seconds(5));
  alice.eth0.silent = true;
  alice.send(bob, "lost");
  // The probe with which Alice leads Bob to her new path is lost.
  const esp = net.intercept({ kind: "ESP", from: alice }, (datagram, pass) => {
    if (!alice.logged(/handover/).length) pass(datagram);
  });
  net.runUntil(() => alice.logged(/handover/).length, seconds(2));
  net.runFor(2);
  esp.remove();
  net.runFor(seconds(2));
  assert.deepEqual(pathsOf(bob, alice), ["198.51.100.1 > 192.0.3.1"]);
});
