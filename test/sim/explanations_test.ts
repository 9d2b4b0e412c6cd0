import assert from "node:assert/strict";
import { peersSeen, recentCallers } from "../../shared/bus/contract/callers.ts";
import { lookUpMember } from "../../shared/bus/contract/network.ts";
import { connect } from "../../shared/bus/contract/signaling.ts";
import { CALLERS_PER_REASON } from "../../shared/runtime/caller_log.ts";
import { minutes, seconds } from "../../shared/runtime/clock.ts";
import { host, HUB_SETTINGS, TestNetwork } from "./network/stories.ts";
import { Network } from "./rig/network.ts";
import { assertDelivers, connected, delivers, twoHosts } from "./rig/stories.ts";

const fails = (from, to, message: RegExp) => assert.throws(() => from.request(connect, { peer: to.hit }), message);
const callersOf = (node, service) =>
  node.request(recentCallers[service], {}).callers.map(({ secondsAgo: _, ...caller }) => caller);

function throughHub({ rendezvous = { serve: true, relay: true }, registers = true, nat = undefined }) {
  const net = new Network({});
  const [hub, alice, bob] = [
    host(net, "hub", { settings: { rendezvous: { serve: true } } }),
    host(net, "alice", { nat }),
    host(net, "bob"),
  ];
  for (const [client, other] of [[alice, bob], [bob, alice]]) {
    hub.addPeer(client, { addresses: [] });
    client.addPeer(hub);
    client.addPeer(other, { addresses: [], via: ["hub"] });
  }
  net.runFor(seconds(1));
  hub.configure({ rendezvous });
  if (registers) bob.configure({ rendezvous: { register_with: ["hub"] } });
  net.runFor(seconds(2));
  return { net, hub, alice, bob };
}

Deno.test("a failure through a hub names its cause, and the fix for that cause works", () => {
  const causes = [
    [
      { registers: false },
      /bob is not registered with hub; .* on bob with register_with = \["hub"\]/,
      ({ bob }) => bob.configure({ rendezvous: { register_with: ["hub"] } }),
    ],
    [
      { rendezvous: { serve: false } },
      /bob cannot be reached through hub, which runs but does not serve; on hub, set serve = true/,
      ({ hub }) => hub.configure({ rendezvous: { serve: true, relay: true } }),
    ],
    [
      { rendezvous: { serve: true }, nat: "port-preserving" },
      /through hub, which does not relay, while this host is behind a NAT; on hub, set relay = true/,
      ({ hub }) => hub.configure({ rendezvous: { serve: true, relay: true } }),
    ],
  ];
  for (const [options, message, fix] of causes) {
    const story = throughHub(options);
    fails(story.alice, story.bob, message);
    fix(story);
    story.net.runFor(seconds(10));
    assertDelivers(story.alice, story.bob);
  }
});

Deno.test("a hub that is down is blamed, and not the peer behind it", () => {
  const { net, hub, alice, bob } = throughHub({});
  net.drop({ to: hub });
  fails(alice, bob, /bob cannot be reached through hub, which does not answer at 198.51.100.2: hipnet is not running/);
});

Deno.test("a member that is offline is said to be so", () => {
  const net = new Network({});
  const home = new TestNetwork(host(net, "hub", { settings: HUB_SETTINGS }));
  const [laptop, nas] = [home.member("laptop"), home.member("nas")];
  laptop.request(lookUpMember, { query: { name: "nas" } });
  net.drop({ from: nas });
  net.runFor(minutes(3));
  fails(laptop, nas, /nas .*is not registered with hub; it is offline/);
});

Deno.test("a host remembers callers that were unlisted, used a wrong HIT or met a closed port, for an hour", () => {
  const { net, alice, bob } = twoHosts();
  const [carol, dave] = [host(net, "carol"), host(net, "dave")];
  carol.addPeer(bob);
  dave.addPeer(carol, { addresses: [bob.address] });
  bob.addPeer(alice, { ports: ["tcp/22"] });
  assert.deepEqual([delivers(carol, bob), delivers(dave, carol), delivers(alice, bob)], [false, false, false]);
  assert.deepEqual(callersOf(bob, "signaling"), [{ hit: carol.hit, reason: "unlisted", address: carol.address }]);
  const [wrong, closed] = callersOf(bob, "forwarder");
  assert.deepEqual(wrong, { hit: dave.hit, reason: "wrong-hit", detail: carol.hit, address: dave.address });
  assert.deepEqual([closed.hit, closed.reason], [alice.hit, "closed-port"]);

  for (let port = 1; port < 100; port++) {
    alice.send(bob, "knock", { port });
    net.runFor(100);
  }
  const details = callersOf(bob, "forwarder").map(({ detail }) => detail);
  assert.deepEqual([details.length, details[0], details.at(-1)], [1 + CALLERS_PER_REASON, carol.hit, "udp/99"]);
  net.runFor(minutes(61));
  assert.deepEqual([callersOf(bob, "signaling"), callersOf(bob, "forwarder")], [[], []]);
});

Deno.test("a hub remembers a call for a host that is not registered", () => {
  const { hub, alice, bob } = throughHub({ registers: false });
  delivers(alice, bob);
  assert.deepEqual(callersOf(hub, "rvs"), [{
    hit: alice.hit,
    reason: "wrong-hit",
    detail: bob.hit,
    address: alice.address,
  }]);
});

Deno.test("an idle peer is heard from by its keepalives, and the time of the last outlives the association", () => {
  const { net, alice, bob } = connected();
  const silence = () => alice.request(peersSeen, { offset: 0 }).peers.find(({ hit }) => hit === bob.hit).secondsAgo;
  net.runFor(minutes(2));
  assert.ok(silence() <= 15);
  net.drop({ from: bob });
  net.runFor(minutes(120));
  assert.ok(silence() >= 7200 && silence() <= 7215, `${silence()}`);
});
