import assert from "node:assert/strict";
import { checkPath } from "../../../shared/bus/contract/mobility.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { Nat, type NatKindName } from "../rig/nat.ts";
import type { Node } from "../rig/node.ts";
import { assertDelivers, connect, connected, type StoryOptions, Stream, twoHosts, viaRvs } from "../rig/stories.ts";
import { assertAtMost, assertBothWays, locatorsOf, pathsOf, statusOf } from "./views.ts";

type Place = NatKindName | "public" | "double";

/** Moves a node to site number `site`: its NAT is 203.0.113.`site`, and its LAN 10.`site`.0.0/24. */
function put(node: Node, place: Place, site: number): Nat | undefined {
  const { net } = node;
  if (place === "public") return void node.moveTo(`203.0.113.${site}`, net.internet);
  const outer = new Nat(net, place === "double" ? "port-preserving" : place, `203.0.113.${site}`);
  const inner = place === "double" ? new Nat(net, "port-preserving", `100.64.${site}.2`, { behind: outer }) : outer;
  node.moveTo(`10.${site}.0.2`, inner);
  return outer;
}

/** Both are registered with the relay, and have not yet spoken. */
function behindNats(ofAlice: Place, ofBob: Place, options: StoryOptions = {}) {
  const story = viaRvs({ relay: true, ...options });
  const [aliceNat, bobNat] = [put(story.alice, ofAlice, 10)!, put(story.bob, ofBob, 20)!];
  story.net.runFor(seconds(1));
  return { ...story, aliceNat, bobNat };
}

const relayed = (alice: Node, bob: Node) => [statusOf(alice, bob).relayed, statusOf(bob, alice).relayed];

const places = ["public", "port-preserving", "random", "double"] as const;

for (const ofAlice of places) {
  for (const ofBob of places) {
    const direct = [ofAlice, ofBob].includes("public") || ![ofAlice, ofBob].includes("random");
    Deno.test(`${ofAlice} reaches ${ofBob} within a second, ${direct ? "directly and without the server" : "relayed"}`, () => {
      const { net, alice, bob, hub } = behindNats(ofAlice, ofBob);
      const ping = alice.ping(bob);
      net.runUntil(() => ping.roundTrip, seconds(1));
      net.runFor(seconds(1));
      assert.deepEqual(relayed(alice, bob), [!direct, !direct]);
      if (direct) hub.kill();
      net.runFor(seconds(40));
      assertBothWays(bob, alice, 20);
    });
  }
}

Deno.test("two hosts behind one NAT use their LAN", () => {
  const story = viaRvs({ relay: true });
  story.bob.moveTo("10.10.0.3", put(story.alice, "random", 10));
  story.net.runFor(seconds(1));
  const { alice, bob } = connect(story);
  assert.deepEqual([pathsOf(alice, bob), pathsOf(bob, alice)], [["10.10.0.2 > 10.10.0.3"], ["10.10.0.3 > 10.10.0.2"]]);
});

Deno.test("a host that is not registered itself reaches one behind a random NAT through its relay", () => {
  const story = viaRvs({ relay: true });
  story.alice.configure({ rendezvous: {} });
  put(story.alice, "random", 10);
  put(story.bob, "random", 20);
  story.net.runFor(seconds(1));
  const { alice, bob } = connect(story);
  assert.deepEqual(relayed(alice, bob), [true, true]);
  put(alice, "random", 11);
  story.net.runFor(seconds(2));
  assertBothWays(bob, alice, 20);
});

Deno.test("checks keep to the negotiated pace, and only the initiator nominates", () => {
  const { net, alice, bob } = behindNats("port-preserving", "port-preserving");
  const checks = [alice, bob].map((node) => {
    const sent: { at: number; nominate?: boolean }[] = [];
    node.bus.watch(checkPath, ({ nominate }) => void sent.push({ at: net.now, nominate }));
    return sent;
  });
  connect({ net, alice, bob });
  const pacing = alice.association(bob)!.session!.icePacing!;
  for (const sent of checks) assert.ok(sent.every(({ at }, i) => i === 0 || at - sent[i - 1].at >= pacing - 0.001));
  assert.deepEqual(checks.map((sent) => sent.filter(({ nominate }) => nominate).length), [1, 0]);
});

for (const mover of ["alice", "bob"] as const) {
  Deno.test(`traffic survives ${mover}'s moves to another NAT, to a relayed path and back, each within two seconds`, () => {
    const story = connect(behindNats("port-preserving", "port-preserving"));
    const { net, alice, bob } = story;
    const streams = [new Stream(alice, bob, { every: 20 }), new Stream(bob, alice, { every: 20 })];
    for (const [i, place] of (["port-preserving", "random", "double", "public", "random"] as const).entries()) {
      put(story[mover], place, 30 + i);
      net.runFor(seconds(2));
      assert.deepEqual(relayed(alice, bob), [place === "random", place === "random"], `behind ${place}`);
    }
    for (const stream of streams) assertAtMost(stream.longestGap, 1000, "the gap");
  });
}

Deno.test("both hosts moving to other NATs at once find each other", () => {
  const { net, alice, bob } = connect(behindNats("port-preserving", "port-preserving"));
  const streams = [new Stream(alice, bob), new Stream(bob, alice)];
  put(alice, "port-preserving", 11);
  put(bob, "port-preserving", 21);
  net.runFor(seconds(3));
  assert.deepEqual(relayed(alice, bob), [false, false]);
  for (const stream of streams) assertAtMost(stream.longestGap, 1000, "the gap");
});

for (const blocked of ["from the start", "later"] as const) {
  Deno.test(`a direct path that is blocked ${blocked} is replaced by the relay, and taken without loss once it opens`, () => {
    const story = behindNats("port-preserving", "port-preserving");
    const { net, alice, bob, hub } = story;
    if (blocked === "later") connect(story);
    const block = net.drop({ where: ({ from, destination }) => from !== hub.host && destination !== hub.address });
    const first = new Stream(bob, alice, { every: 50 });
    net.runFor(seconds(40));
    first.stop();
    assert.deepEqual(relayed(alice, bob), [true, true]);
    assertAtMost(first.longestGap, 1000, "the gap");

    const streams = [new Stream(alice, bob, { every: 50 }), new Stream(bob, alice, { every: 50 })];
    block.remove();
    net.runFor(seconds(15));
    for (const stream of streams) stream.stop();
    net.runFor(100);
    assert.deepEqual(relayed(alice, bob), [false, false]);
    assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
  });
}

Deno.test("an idle host stays reachable behind a NAT that forgets a flow after 30 s, with keepalives alone", () => {
  const story = behindNats("random", "random");
  const { net, alice, bob } = story;
  net.runFor(minutes(3));
  connect(story);
  net.runFor(seconds(10));
  const esp = net.record({ kind: "ESP" });
  net.runFor(minutes(7));
  assert.equal(esp.length, 0);
  assertBothWays(bob, alice, 20);
});

Deno.test("a relayed association loses nothing across a rekey", () => {
  const { net, alice, bob } = connect(behindNats("random", "random"));
  const streams = [new Stream(alice, bob), new Stream(bob, alice)];
  alice.request(rekey, { peer: bob.hit, dh: false });
  net.runFor(seconds(2));
  for (const stream of streams) stream.stop();
  net.runFor(100);
  assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
});

for (const ofBob of ["public", "port-preserving", "random"] as const) {
  for (const change of ["address", "port"] as const) {
    Deno.test(`when a NAT changes its ${change} unannounced, data and signaling with a ${ofBob} peer follow`, () => {
      const { net, alice, bob, aliceNat } = connect(behindNats("port-preserving", ofBob));
      const streams = [new Stream(alice, bob, { every: 20 }), new Stream(bob, alice, { every: 20 })];
      net.runFor(seconds(1));
      if (change === "port") aliceNat.rebind();
      else aliceNat.renumber("203.0.113.99");
      net.runFor(seconds(4));
      for (const stream of streams) assertAtMost(stream.longestGap, 2000, "the gap");
      const retransmissions = bob.count("update-retransmissions");
      bob.request(rekey, { peer: alice.hit, dh: false });
      assert.equal(bob.count("update-retransmissions"), retransmissions);
    });
  }
}

Deno.test("without ICE, a NAT's new address is followed on credit and then verified", () => {
  const story = twoHosts();
  const nat = put(story.alice, "random", 10)!;
  const { net, alice, bob } = connect(story);
  nat.renumber("203.0.113.99");
  const checks = net.hold({ kind: "UPDATE" });
  assertDelivers(alice, bob);
  net.runFor(5);
  assertDelivers(bob, alice, 10);
  assert.equal(locatorsOf(bob, alice)["203.0.113.99"], "UNVERIFIED");
  checks.release();
  net.runFor(100);
  assert.equal(locatorsOf(bob, alice)["203.0.113.99"], "ACTIVE");
  bob.request(rekey, { peer: alice.hit, dh: false }, 100);
});

Deno.test("an idle client whose NAT changes its address is reachable again after its next keepalive", () => {
  const { net, alice, bob, aliceNat } = behindNats("port-preserving", "port-preserving");
  aliceNat.renumber("203.0.113.99");
  net.runFor(seconds(17));
  assertDelivers(bob, alice, seconds(1));
  net.runFor(seconds(5));
  assert.deepEqual(relayed(alice, bob), [false, false]);
});

Deno.test("relayed hosts reconnect when one reboots, with nothing else restarted", () => {
  const { net, alice, bob } = connect(behindNats("random", "random"));
  const stream = new Stream(alice, bob);
  bob.restart();
  net.runFor(seconds(5));
  assertAtMost(stream.longestGap, 3000, "the gap");
  assertBothWays(bob, alice, 20);
});

Deno.test("a NAT that keeps a flow on an address it no longer has is escaped by a new port", () => {
  const story = twoHosts();
  const nat = put(story.alice, "port-preserving", 10)!;
  const { net, alice, bob } = connect(story);
  const ping = () => alice.ping(bob);
  nat.renumber("203.0.113.99", { keepFlows: true });
  for (let i = 0; i < 40; i++, ping()) net.runFor(100);
  assertBothWays(bob, alice, 20);
  assert.ok(statusOf(alice, bob).paths[0].path.localPort);
});

for (const mover of ["alice", "bob"] as const) {
  Deno.test(`large packets reach a relayed ${mover} who has moved behind a narrow hop that sends no error`, () => {
    const story = connect(behindNats("random", "random"));
    const [to, from] = [story[mover], story[mover === "alice" ? "bob" : "alice"]];
    const stream = new Stream(from, to, { every: 100, size: 1400 });
    story.net.runFor(seconds(1));
    put(to, "random", 30);
    to.eth0.hop = { mtu: 1400, blackHole: true };
    story.net.runFor(seconds(8));
    assertAtMost(stream.longestGap, seconds(3.5), "the gap");
  });
}

Deno.test("a NAT that an early check has poisoned is passed from a new port", () => {
  const story = behindNats("port-preserving", "poisonable");
  const { net, alice, bob, hub } = story;
  const late = net.hold({ from: bob, where: ({ destination }) => destination !== hub.address });
  const stream = new Stream(alice, bob, { every: 50 });
  net.runFor(500);
  late.release();
  net.runFor(seconds(2));
  assert.deepEqual(relayed(alice, bob), [true, true]);
  net.runFor(seconds(8));
  assert.deepEqual(relayed(alice, bob), [false, false]);
  assertAtMost(stream.longestGap, 1000, "the gap");
});

Deno.test("a container's published port is announced to ICE peers, which then need no relay", () => {
  const story = behindNats("random", "random", {
    bob: { settings: { mobility: { announce: ["203.0.113.20:4500"] } } },
  });
  story.bobNat.publish(4500, story.bob.address, 10500);
  const { alice, bob } = connect(story);
  assert.deepEqual(statusOf(alice, bob).paths[0].path.remote, { address: "203.0.113.20", port: 4500 });
  assert.deepEqual(relayed(alice, bob), [false, false]);
});

Deno.test("a container's published port is announced without ICE too, and outlives the NAT's own flow", () => {
  const story = twoHosts({ alice: { settings: { mobility: { announce: ["203.0.113.10:4500"] } } } });
  const nat = put(story.alice, "random", 10)!;
  nat.publish(4500, story.alice.address, 10500);
  const { net, alice, bob } = connect(story);
  assert.ok(statusOf(bob, alice).locators.some(({ port, state }) => port === 4500 && state === "ACTIVE"));
  nat.rebind();
  const stream = new Stream(bob, alice);
  net.runFor(seconds(2));
  assertAtMost(stream.longestGap, 1000, "the gap");
});

Deno.test("a host without NAT or relay runs no connectivity checks", () => {
  const { net, alice, bob } = connected();
  const updates = net.record({ kind: "UPDATE" });
  new Stream(alice, bob, { every: 100 });
  net.runFor(seconds(20));
  assert.deepEqual([alice.association(bob)?.session?.icePacing, updates.length], [undefined, 0]);
});

for (const ice of [false, true]) {
  Deno.test(`an idle host that gets the same address behind another NAT is reached at once, ${ice ? "with" : "without"} ICE`, () => {
    const story = ice ? viaRvs({ relay: true }) : twoHosts();
    put(story.alice, "port-preserving", 10);
    story.net.runFor(seconds(1));
    const { net, alice, bob } = connect(story);
    net.runFor(seconds(5));
    alice.eth0.setCarrier(false);
    net.runFor(100);
    alice.moveTo(alice.address, new Nat(net, "port-preserving", "203.0.113.11"));
    alice.eth0.setCarrier(true);
    net.runFor(500);
    assertDelivers(bob, alice, 20);
  });
}

Deno.test("a host with two uplinks, each behind its own NAT, survives the silent loss of the first", () => {
  const story = behindNats("port-preserving", "port-preserving");
  story.alice.host.addInterface("wwan0", ["10.11.0.2"], { realm: new Nat(story.net, "random", "203.0.113.11") });
  const { net, alice, bob } = connect(story);
  const streams = [new Stream(alice, bob, { every: 20 }), new Stream(bob, alice, { every: 20 })];
  alice.eth0.silent = true;
  net.runFor(seconds(4));
  for (const stream of streams) assertAtMost(stream.longestGap, 2000, "the gap");
});

Deno.test("a relayed association resumes when its relay has restarted", () => {
  const { net, alice, bob, hub } = connect(behindNats("random", "random"));
  const stream = new Stream(alice, bob, { every: 50 });
  hub.restart();
  net.runFor(seconds(8));
  assertAtMost(stream.longestGap, 5000, "the gap");
});
