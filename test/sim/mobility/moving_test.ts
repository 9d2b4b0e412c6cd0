import assert from "node:assert/strict";
import { announce, mobilityStatus } from "../../../shared/bus/contract/mobility.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { Nat } from "../rig/nat.ts";
import { Realm } from "../rig/realm.ts";
import { assertDelivers, connect, connected, connectedViaRvs, Stream, twoHosts } from "../rig/stories.ts";
import { assertAtMost, assertBothWays, locatorsOf, pathsOf, statusOf } from "./views.ts";

const dualStack = {
  alice: { addresses: ["192.0.2.1", "2001:db8:a::1"] },
  bob: { addresses: ["198.51.100.1", "2001:db8:b::1"] },
};

for (const transport of ["udp", "ip"] as const) {
  for (const to of ["192.0.2.9", "2001:db8:a::9"]) {
    Deno.test(`a move to ${to} over ${transport} costs the mover nothing and its peer one round trip`, () => {
      const settings = { transport };
      const { net, alice, bob } = connected({ alice: { settings }, bob: { ...dualStack.bob, settings } });
      const [out, back] = [new Stream(alice, bob, { every: 2 }), new Stream(bob, alice, { every: 2 })];
      net.runFor(101);
      alice.moveTo(to);
      net.runFor(500);
      assertAtMost(out.longestGap, 6, "the mover's gap");
      assertAtMost(back.longestGap, 16, "the peer's gap");
      assert.deepEqual(locatorsOf(bob, alice), { [to]: "ACTIVE", "192.0.2.1": "DEPRECATED" });
      assert.equal(statusOf(alice, bob).lastHandover?.reason, "local-change");
      assert.equal(statusOf(bob, alice).lastHandover?.reason, "peer-moved");
    });
  }
}

Deno.test("a host that changes network while idle is reached when its peer speaks first", () => {
  const { net, alice, bob } = connected();
  net.runFor(minutes(1));
  alice.moveTo("192.0.2.9");
  net.runFor(30);
  assertDelivers(bob, alice, 10);
});

Deno.test("a host that gains the new address before it loses the old one has no gap", () => {
  const { net, alice, bob } = connected();
  const [out, back] = [new Stream(alice, bob, { every: 2 }), new Stream(bob, alice, { every: 2 })];
  alice.eth0.add("192.0.2.9");
  net.runFor(501);
  assert.deepEqual(locatorsOf(bob, alice), { "192.0.2.1": "ACTIVE", "192.0.2.9": "ACTIVE" });
  assert.deepEqual(pathsOf(alice, bob), ["192.0.2.1 > 198.51.100.1"]);
  alice.eth0.remove("192.0.2.1");
  net.runFor(500);
  assertAtMost(out.longestGap, 6, "the mover's gap");
  assertAtMost(back.longestGap, 16, "the peer's gap");
});

Deno.test("an association outlasts a minute without any address", () => {
  const { net, alice, bob } = connected();
  const streams = [new Stream(alice, bob, { every: 200 }), new Stream(bob, alice, { every: 200 })];
  alice.eth0.remove();
  net.runFor(minutes(1));
  for (const stream of streams) stream.stop();
  alice.eth0.add("192.0.2.9");
  net.runFor(50);
  assertBothWays(alice, bob, 50);
});

Deno.test("when the reply to a rekey is lost and the host then moves, there is one rekey and the address is verified", () => {
  const { net, alice, bob } = connected();
  const lost = net.drop({ kind: "UPDATE", from: bob, times: 1 });
  const asked = alice.bus.request(rekey, { peer: bob.hit, dh: false });
  net.runUntil(() => lost.matched.length === 1);
  alice.moveTo("192.0.2.9");
  net.runFor(seconds(5));
  assert.deepEqual(asked, { settled: true, reply: {} });
  assert.deepEqual([alice.association(bob)?.session?.rekeys, bob.association(alice)?.session?.rekeys], [1, 1]);
  assert.equal(locatorsOf(bob, alice)["192.0.2.9"], "ACTIVE");
  assertBothWays(alice, bob);
});

Deno.test("when IPv6 is black-holed with the link up, traffic fails over to IPv4 and later returns", () => {
  const story = twoHosts(dualStack);
  story.alice.addPeer(story.bob, { addresses: ["2001:db8:b::1"] });
  const { net, alice, bob } = connect(story);
  assert.deepEqual(pathsOf(alice, bob), ["2001:db8:a::1 > 2001:db8:b::1"]);
  const stream = new Stream(alice, bob);
  const blackHole = net.drop({ where: ({ destination }) => destination.includes(":") });
  net.runFor(seconds(3));
  assert.deepEqual(pathsOf(alice, bob), ["192.0.2.1 > 198.51.100.1"]);
  blackHole.remove();
  net.runFor(seconds(8));
  assert.deepEqual(pathsOf(alice, bob), ["2001:db8:a::1 > 2001:db8:b::1"]);
  assertAtMost(stream.longestGap, 1000, "the gap");
});

Deno.test("a path that passes signaling but not ESP counts as dead, and status says why", () => {
  const { net, alice, bob } = connected();
  const { exchange } = alice.association(bob)!.session!;
  net.drop({ kind: "ESP" });
  new Stream(alice, bob);
  net.runFor(seconds(3));
  const [path] = statusOf(alice, bob).paths;
  assert.deepEqual([path.state, path.problem], ["dead", "signaling gets through, but ESP does not"]);
  assert.equal(alice.association(bob)?.session?.exchange, exchange);
});

for (const speaker of ["alice", "bob"] as const) {
  Deno.test(`a host that sleeps past every lifetime and wakes elsewhere recovers when ${speaker} speaks first`, () => {
    const { net, alice, bob } = connectedViaRvs();
    alice.sleep();
    net.runFor(minutes(150));
    assert.equal(bob.association(alice)?.session, undefined);
    alice.moveTo("192.0.2.9");
    alice.wake();
    net.runFor(seconds(speaker === "bob" ? 3 : 0));
    if (speaker === "bob") assertBothWays(bob, alice);
    else {
      const stream = new Stream(alice, bob);
      net.runFor(seconds(4));
      assertAtMost(stream.longestGap, 3000, "the wait");
    }
  });
}

Deno.test("thirty container bridges that come and go cause no UPDATE, and are never announced", () => {
  const story = twoHosts();
  const bridge = { kind: "bridge", metric: null };
  for (const { host } of [story.alice, story.bob]) {
    host.addInterface("docker0", ["172.17.0.1/16"], { ...bridge, realm: new Realm() });
  }
  const { net, alice, bob } = connect(story);
  const updates = net.record({ kind: "UPDATE" });
  for (let round = 0; round < 3; round++) {
    const bridges = Array.from({ length: 30 }, (_, i) => {
      net.runFor(100);
      return alice.host.addInterface(`br-${i}`, [`172.18.${i}.1`], { ...bridge, realm: new Realm() });
    });
    for (const each of bridges) alice.host.removeInterface(each);
  }
  assert.equal(updates.length, 0);
  assert.deepEqual(locatorsOf(bob, alice), { "192.0.2.1": "ACTIVE" });
});

Deno.test("other side networks that come and go follow the real locators, in a bounded list and at a bounded rate", () => {
  const story = twoHosts();
  const side = () => ({ metric: null, realm: new Realm() });
  for (const { host } of [story.alice, story.bob]) host.addInterface("side", ["172.17.0.1/16"], side());
  const { net, alice, bob } = connect(story);
  const announcements = alice.bus.record(announce);
  for (let round = 0; round < 5; round++) {
    const links = Array.from({ length: 30 }, (_, i) => {
      net.runFor(100);
      return alice.host.addInterface(`side${i}`, [`172.18.${i}.1`], side());
    });
    for (const link of links) {
      alice.host.removeInterface(link);
      net.runFor(100);
    }
  }
  assertAtMost(announcements.length, 7, "announcements in 30 s");
  for (const { locators } of announcements) {
    assert.equal(locators[0].address, "192.0.2.1");
    assertAtMost(locators.length, 8, "locators");
  }
  assert.equal(locatorsOf(bob, alice)["172.17.0.1"], undefined);
  alice.moveTo("192.0.2.9");
  net.runFor(30);
  assertDelivers(bob, alice, 10);
});

Deno.test("an address is announced only once duplicate address detection has passed", () => {
  const { net, alice, bob } = connected(dualStack);
  alice.eth0.add("2001:db8:a::2", { tentative: true });
  net.runFor(seconds(1));
  assert.equal(locatorsOf(bob, alice)["2001:db8:a::2"], undefined);
  alice.eth0.add("2001:db8:a::2");
  net.runFor(seconds(1));
  assert.equal(locatorsOf(bob, alice)["2001:db8:a::2"], "ACTIVE");
});

Deno.test("a lease that is renewed stays ACTIVE at the peer, with a few UPDATEs", () => {
  const { net, alice, bob } = connected();
  const renew = () => alice.eth0.add("192.0.2.9", { expiresAt: net.now + seconds(60) });
  alice.eth0.remove();
  renew();
  const announcements = alice.bus.record(announce);
  for (let i = 0; i < 10; i++) {
    net.runFor(seconds(30));
    const [{ state, lifetime }] = statusOf(bob, alice).locators;
    assert.equal(state, "ACTIVE");
    assertAtMost(lifetime!, 60, "the lifetime");
    renew();
  }
  assertAtMost(announcements.length, 10, "announcements");
});

Deno.test("include, exclude and prefer choose the interfaces, also on reload", () => {
  const story = twoHosts({ alice: { settings: { mobility: { exclude: ["ww*"] } } } });
  story.alice.host.addInterface("wlan0", ["192.0.3.1"]);
  story.alice.host.addInterface("wwan0", ["192.0.4.1"]);
  const { net, alice, bob } = connect(story);
  const stream = new Stream(alice, bob);
  const inUseWith = (mobility: object) => {
    alice.configure({ mobility });
    net.runFor(seconds(2));
    return [alice.request(mobilityStatus, { offset: 0 }).addresses.map((own) => own.interface), pathsOf(bob, alice)];
  };
  assert.deepEqual(locatorsOf(bob, alice), { "192.0.2.1": "ACTIVE", "192.0.3.1": "ACTIVE" });
  assert.deepEqual(inUseWith({ prefer: ["wl*"] }), [["wlan0", "eth0", "wwan0"], ["198.51.100.1 > 192.0.3.1"]]);
  assert.deepEqual(inUseWith({ include: ["wwan0"] }), [["wwan0"], ["198.51.100.1 > 192.0.4.1"]]);
  assertAtMost(stream.longestGap, 20, "the gap");
});

Deno.test("both hosts moving at once find each other through the rendezvous server within a second", () => {
  const { net, alice, bob } = connectedViaRvs({ seed: 7 });
  const [out, back] = [new Stream(alice, bob), new Stream(bob, alice)];
  alice.moveTo("192.0.2.9");
  bob.moveTo("198.51.100.9");
  net.runFor(seconds(2));
  assertAtMost(Math.max(out.longestGap, back.longestGap), 1000, "the gap");
});

Deno.test("a host without a server moves behind a NAT, on to another, and out again", () => {
  const { net, alice, bob } = connected();
  const stream = new Stream(bob, alice);
  for (const realm of [new Nat(net, "random", "203.0.113.7"), new Nat(net, "port-preserving", "203.0.113.8")]) {
    alice.moveTo(realm.address === "203.0.113.7" ? "10.0.0.2" : "10.0.1.2", realm);
    net.runFor(seconds(1));
    assert.deepEqual(pathsOf(bob, alice), [`198.51.100.1 > ${realm.address}`]);
  }
  alice.moveTo("192.0.2.9", net.internet);
  net.runFor(seconds(1));
  assertAtMost(stream.longestGap, 30, "the gap");
});

Deno.test("a peer that has restarted is reached again within three seconds, though no ICMP gets through", () => {
  const { net, alice, bob } = connected();
  net.drop({ kind: "ICMP" });
  const stream = new Stream(alice, bob);
  bob.restart();
  net.runFor(seconds(4));
  assertAtMost(stream.longestGap, 3000, "the gap");
});

Deno.test("a restart of mobility loses no packet, also on a path that the base exchange never saw", () => {
  const { net, alice, bob } = connected();
  alice.moveTo("192.0.2.9");
  net.runFor(seconds(1));
  const streams = [new Stream(alice, bob), new Stream(bob, alice)];
  for (const node of [alice, bob]) {
    node.restart("mobility");
    net.runFor(seconds(12));
  }
  for (const stream of streams) stream.stop();
  net.runFor(100);
  assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
  bob.moveTo("198.51.100.9");
  net.runFor(30);
  assertBothWays(alice, bob, 10);
});

for (const outage of ["mobility", "bus"] as const) {
  Deno.test(`a move while the ${outage} is away takes effect when it returns`, () => {
    const { net, alice, bob } = connected();
    if (outage === "bus") alice.cutBus();
    else alice.kill("mobility");
    alice.moveTo("192.0.2.9");
    net.runFor(seconds(5));
    if (outage === "bus") alice.reconnectBus();
    else alice.start("mobility");
    net.runFor(500);
    assertBothWays(bob, alice, 10);
  });
}
