import assert from "node:assert/strict";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import type { Network } from "../rig/network.ts";
import type { Node } from "../rig/node.ts";
import { Realm } from "../rig/realm.ts";
import { connect, Stream, twoHosts } from "../rig/stories.ts";
import { assertAtMost, assertBothWays, multihomed, pathsOf, spiOf, statusOf } from "./views.ts";

const FIRST = "192.0.2.1 > 198.51.100.1";
const SECOND = "192.0.3.1 > 198.51.100.1";
const balancing = { settings: { mobility: { load_balancing: true } } };

for (const senders of [["alice"], ["bob"], ["alice", "bob"]] as const) {
  Deno.test(`a silent uplink is left within a second and returned to without loss, with ${senders.join(" and ")} sending`, () => {
    const story = multihomed();
    const { net, alice, bob } = story;
    const start = () => senders.map((name) => new Stream(story[name], name === "alice" ? bob : alice));
    const during = start();
    net.runFor(seconds(1));
    alice.eth0.silent = true;
    net.runFor(seconds(5));
    assert.deepEqual([pathsOf(alice, bob), pathsOf(bob, alice)], [[SECOND], ["198.51.100.1 > 192.0.3.1"]]);
    for (const stream of during) assertAtMost(stream.longestGap, 1000, "the gap");

    const after = start();
    alice.eth0.silent = false;
    net.runFor(seconds(6));
    assert.deepEqual([pathsOf(alice, bob), pathsOf(bob, alice)], [[FIRST], ["198.51.100.1 > 192.0.2.1"]]);
    assert.deepEqual([statusOf(alice, bob).handovers, statusOf(bob, alice).handovers], [2, 2]);
    for (const stream of after) assertAtMost(stream.longestGap, 11, "the gap on the way back");
  });

  Deno.test(`a lost carrier costs at most a round trip, with ${senders.join(" and ")} sending`, () => {
    const story = multihomed();
    const { net, alice, bob } = story;
    const streams = senders.map((name) => new Stream(story[name], name === "alice" ? bob : alice, { every: 2 }));
    net.runFor(101);
    alice.eth0.setCarrier(false);
    net.runFor(500);
    for (const stream of streams) assertAtMost(stream.longestGap, 16, "the gap");
  });
}

for (const dropper of ["alice", "bob"] as const) {
  Deno.test(`a path that drops only what ${dropper} sends is left too`, () => {
    const story = multihomed();
    const { net, alice, bob } = story;
    const streams = [new Stream(alice, bob), new Stream(bob, alice)];
    net.drop({
      from: story[dropper],
      where: ({ source, destination }) => [source, destination].includes(alice.address),
    });
    net.runFor(seconds(4));
    for (const stream of streams) assertAtMost(stream.longestGap, 1000, "the gap");
  });
}

for (const fault of ["silence", "carrier"] as const) {
  Deno.test(`an uplink that keeps losing its ${fault === "carrier" ? fault : "packets"} is not flapped to`, () => {
    const { net, alice, bob } = multihomed();
    new Stream(alice, bob, { every: 50 });
    const set = (broken: boolean) => fault === "carrier" ? alice.eth0.setCarrier(!broken) : alice.eth0.silent = broken;
    for (let i = 0; i < 12; i++) {
      set(true);
      net.runFor(seconds(2));
      set(false);
      net.runFor(seconds(3));
    }
    assertAtMost(statusOf(alice, bob).handovers, 3, "handovers in twelve failures");
    net.runFor(seconds(65));
    assert.deepEqual(pathsOf(alice, bob), [FIRST]);
  });
}

Deno.test("an idle association sends nothing but keepalives, even with a dead link", () => {
  const { net, alice, bob } = multihomed();
  const stream = new Stream(alice, bob);
  alice.eth0.silent = true;
  net.runFor(seconds(2));
  stream.stop();
  net.runFor(seconds(10));
  const sent = net.record();
  net.runFor(minutes(3));
  assert.deepEqual([...new Set(sent.map(({ kind }) => kind))], ["NOTIFY"]);
});

Deno.test("hosts that prefer different links do not chase each other", () => {
  const story = twoHosts({
    alice: { settings: { mobility: { prefer: ["eth0"] } } },
    bob: { settings: { mobility: { prefer: ["eth1"] } } },
  });
  const [first, second] = [new Realm(), new Realm()];
  for (const [node, host] of [[story.alice, 1], [story.bob, 2]] as const) {
    node.host.removeInterface(node.eth0);
    node.host.addInterface("eth0", [`10.0.1.${host}`], { realm: first, metric: null });
    node.host.addInterface("eth1", [`10.0.2.${host}`], { realm: second, metric: null });
  }
  story.alice.addPeer(story.bob, { addresses: ["10.0.1.2"] });
  const { net, alice, bob } = connect(story);
  const streams = [new Stream(alice, bob), new Stream(bob, alice)];
  net.runFor(seconds(40));
  assert.deepEqual([pathsOf(alice, bob), pathsOf(bob, alice)], [["10.0.1.1 > 10.0.1.2"], ["10.0.2.2 > 10.0.2.1"]]);
  assertAtMost(statusOf(alice, bob).handovers + statusOf(bob, alice).handovers, 5, "handovers");
  // Each still hears the other, so only its own probes can show that its way out has failed.
  alice.host.interfaces[0].silent = true;
  net.runFor(seconds(2));
  for (const stream of streams) assertAtMost(stream.longestGap, 1000, "the gap");
});

Deno.test("a slow path is not taken for a dead one", () => {
  const { net, alice, bob } = multihomed({ delay: 350 });
  const { exchange } = alice.association(bob)!.session!;
  const stream = new Stream(alice, bob, { every: 50 });
  net.runFor(seconds(20));
  const { handovers, paths: [{ roundTrip, state }] } = statusOf(alice, bob);
  assert.deepEqual([handovers, state, Math.round(roundTrip!)], [0, "working", 700]);
  assert.equal(alice.association(bob)?.session?.exchange, exchange);
  assertAtMost(stream.longestGap, 351, "the gap");
});

/** For each of 32 flows, the SPI and the ends that its datagrams used, which must be the same every time. */
function waysOfFlows(net: Network, from: Node, to: Node): Set<string> {
  const ways = Array.from({ length: 32 }, (_, flow) => {
    const sent = net.record({ kind: "ESP", from, where: ({ payload }) => payload.length > 500, times: 3 });
    for (let i = 0; i < 3; i++) from.send(to, new Uint8Array(600), { sourcePort: 50000 + flow });
    net.runFor(10);
    const used = new Set(sent.map((datagram) => `${spiOf(datagram)} ${datagram.source} ${datagram.destination}`));
    assert.equal(used.size, 1);
    return [...used][0];
  });
  return new Set(ways);
}

for (
  const [who, options] of Object.entries({
    "the multihomed host": { alice: balancing },
    "its peer": { bob: balancing },
    "both": { alice: balancing, bob: balancing },
  })
) {
  Deno.test(`load balancing set on ${who} gives each path an SA pair, and keeps each flow on one`, () => {
    const { net, alice, bob } = multihomed(options);
    net.runFor(seconds(3));
    assert.equal(alice.association(bob)?.session?.pairs.length, 2);
    for (const [from, to] of [[alice, bob], [bob, alice]]) {
      const ways = [...waysOfFlows(net, from, to)];
      assert.equal(ways.length, 2);
      assert.notEqual(ways[0].split(" ")[0], ways[1].split(" ")[0]);
    }
  });
}

for (const link of ["eth0", "eth1"] as const) {
  Deno.test(`when ${link} of a balanced association fails its SA pair is deprecated, and a new one follows its return`, () => {
    const { net, alice, bob, eth1 } = multihomed({ alice: balancing });
    const failing = link === "eth0" ? alice.eth0 : eth1;
    const streams = Array.from({ length: 8 }, (_, i) => new Stream(alice, bob, { every: 40, sourcePort: 50000 + i }));
    net.runFor(seconds(2));
    failing.silent = true;
    net.runFor(seconds(3));
    assert.deepEqual([alice, bob].map((node) => node.association(node === bob ? alice : bob)?.session?.pairs.length), [
      1,
      1,
    ]);
    for (const stream of streams) assertAtMost(stream.longestGap, 1000, "the gap");
    failing.silent = false;
    net.runFor(seconds(8));
    assert.deepEqual(pathsOf(alice, bob), [FIRST, SECOND]);
    assert.equal(waysOfFlows(net, bob, alice).size, 2);
  });
}

Deno.test("turning load balancing off closes the further SA pairs", () => {
  const { net, alice, bob } = multihomed({ alice: balancing });
  net.runFor(seconds(2));
  assert.deepEqual(pathsOf(alice, bob), [FIRST, SECOND]);
  alice.configure({ mobility: {} });
  net.runFor(seconds(2));
  assert.deepEqual([pathsOf(alice, bob), bob.association(alice)?.session?.pairs.length], [[FIRST], 1]);
  assertBothWays(alice, bob);
});

Deno.test("a peer that stalls again and again is waited for, not searched for each time", () => {
  const { net, alice, bob } = multihomed();
  new Stream(alice, bob, { every: 50 });
  const signaling = net.record({ from: alice, where: ({ kind }) => kind === "UPDATE" || kind === "I1" });
  const costs = Array.from({ length: 8 }, () => {
    const stall = net.hold({ from: bob });
    net.runFor(800);
    stall.release();
    net.runFor(1000);
    return signaling.splice(0).length;
  });
  assert.ok(costs[0] > 0);
  assertAtMost(costs.slice(1).reduce((sum, cost) => sum + cost), 2, "signed packets after the first stall");
});

Deno.test("an idle host whose announcement dies with its uplink repeats it on the new one", () => {
  const { net, alice, bob } = connect(twoHosts());
  net.runFor(seconds(5));
  alice.eth0.silent = true;
  alice.host.addInterface("eth1", ["192.0.3.1"]);
  net.runFor(seconds(15));
  assertBothWays(bob, alice, 20);
});
