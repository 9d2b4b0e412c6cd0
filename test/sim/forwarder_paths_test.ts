import assert from "node:assert/strict";
import {
  pathSilent,
  probeAnswered,
  sendProbe,
  setRelayRules,
  sourceChanged,
} from "../../shared/bus/contract/forwarder.ts";
import {
  associate,
  bareForwarders,
  choose,
  install,
  introduce,
  makeSa,
  ONLY_FORWARDER,
  pathTo,
} from "./rig/bare_forwarders.ts";
import { ip, sizeOf } from "./rig/datagram.ts";
import { Node } from "./rig/node.ts";
import { assertDelivers, delivers, Stream } from "./rig/stories.ts";

const ELSEWHERE = { remote: { address: ip("203.0.113.66"), port: 10500 } };
const total = (datagrams: Parameters<typeof sizeOf>[0][]) => datagrams.reduce((sum, sent) => sum + sizeOf(sent), 0);

Deno.test("an unverified address gets no more than the peer has sent, and less as that ages", () => {
  for (const [idle, share] of [[0, 1], [50_000, (7 / 8) ** 10]]) {
    const story = bareForwarders();
    const { net, alice, bob } = story;
    associate(story);
    const [earned, spent] = [net.record({ from: bob }), net.record({ from: alice })];
    for (let i = 0; i < 20; i++) bob.send(alice, new Uint8Array(500));
    net.runFor(idle + 10);
    choose(alice, bob, { path: ELSEWHERE, verified: false });
    for (let i = 0; i < 100; i++) alice.send(bob, new Uint8Array(200));
    for (let id = 0; id < 10; id++) {
      alice.bus.send(sendProbe, { local: alice.hit, peer: bob.hit, id, pair: 0, path: ELSEWHERE, verified: false });
    }
    net.runFor(100);
    const credit = total(earned) * share;
    assert.ok(total(spent) <= credit && total(spent) > credit - 100, `${total(spent)} of ${credit}`);

    const lost = spent.filter((sent) => sizeOf(sent) > 200).length;
    choose(alice, bob, { path: pathTo(bob) });
    net.runFor(100);
    assert.equal(bob.received.length, 100 - lost);
  }
});

Deno.test("packets that find their address gone leave by the next path", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  choose(alice, bob, { path: { ...pathTo(bob), local: alice.address } });
  const changes = bob.bus.record(sourceChanged);
  const stream = new Stream(alice, bob, { every: 2 });
  net.runFor(20);
  alice.moveTo("192.0.2.9");
  net.runFor(30);
  choose(alice, bob, { path: { ...pathTo(bob), local: alice.address } });
  net.runFor(20);
  stream.stop();
  net.runFor(20);
  assert.equal(stream.lost, 0);
  assert.deepEqual(changes.map(({ path }) => path.remote.address), ["192.0.2.9"]);
});

Deno.test("silence is reported only while data goes unanswered", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  choose(alice, bob, { path: pathTo(bob), silenceAfter: 300 });
  const reports = alice.bus.record(pathSilent);
  const [out, back] = [new Stream(alice, bob, { every: 50 }), new Stream(bob, alice, { every: 200 })];
  net.runFor(2000);
  assert.equal(reports.length, 0);
  back.stop();
  net.runFor(1150);
  assert.equal(reports.length, 3);
  out.stop();
  net.runFor(5000);
  assert.equal(reports.length, 4);
});

Deno.test("a probe is answered along the path that it came by, without moving the association", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  const second = alice.host.addInterface("eth1", ["203.0.113.7"]);
  const path = { ...pathTo(bob), local: ip("203.0.113.7"), ifindex: second.index };
  const [answers, changes] = [alice.bus.record(probeAnswered), bob.bus.record(sourceChanged)];
  alice.eth0.silent = true;
  alice.bus.send(sendProbe, { local: alice.hit, peer: bob.hit, id: 2 ** 32 - 1, pair: 0, path, verified: true });
  net.runFor(20);
  assert.deepEqual(answers, [{ local: alice.hit, peer: bob.hit, id: 2 ** 32 - 1, path }]);
  assert.deepEqual([changes, bob.host.programs.packets], [[], []]);
});

Deno.test("with two SA pairs, both paths are used and each flow stays on one", () => {
  const { net, alice, bob } = bareForwarders({ bob: { addresses: ["198.51.100.1", "198.51.100.2"] } });
  const [toBob, toAlice] = [0, 1].map(() => [0, 1].map((pair) => makeSa(alice, { pair })));
  install(bob, alice, toBob, toAlice);
  install(alice, bob, toAlice, toBob);
  const second = { remote: { address: ip("198.51.100.2"), port: 10500 } };
  choose(alice, bob, { path: pathTo(bob) }, { path: second, pair: 1 });
  const sent = net.record({ from: alice });
  for (let i = 0; i < 64; i++) alice.send(bob, "x", { sourcePort: 40_000 + 2 * (i % 32) });
  net.runFor(20);
  const ways = sent.map(({ destination, payload }) => `${destination} ${payload.subarray(0, 4)}`);
  assert.deepEqual([bob.received.length, new Set(ways).size], [64, 2]);
  assert.deepEqual(ways.slice(0, 32), ways.slice(32));
});

Deno.test("a path that ends at a HIT or an LSI is never used", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  const sent = net.record();
  choose(alice, bob, ...[bob.hit, ip("198.19.0.9")].map((address) => ({ path: { remote: { address, port: 10500 } } })));
  assert.ok(!delivers(alice, bob));
  assert.deepEqual([sent, alice.drops("path-loops")], [[], 2]);
});

Deno.test("a relay passes on only the ESP that a permission names, and is silent about the rest", () => {
  const { net, alice, bob } = bareForwarders();
  const settings = { rendezvous: { serve: true, relay: true }, access: { allow: [alice.hit] } };
  const hub = new Node(net, "hub", { addresses: ["203.0.113.1"], settings, services: ONLY_FORWARDER });
  introduce(hub);
  const [toBob, toAlice] = [makeSa(alice), makeSa(bob)];
  install(alice, bob, [toAlice], [toBob], pathTo(hub));
  install(bob, alice, [toBob], [toAlice], pathTo(hub));
  const permit = (...peers: Node[]) => {
    const permissions = peers.map((peer) => ({
      peer: pathTo(peer).remote,
      outboundSpi: toBob.spi,
      inboundSpi: toAlice.spi,
    }));
    hub.bus.send(setRelayRules, { client: alice.hit, path: pathTo(alice), permissions });
  };
  const errors = net.record({ kind: "ICMP" });
  assert.ok(!delivers(alice, bob));
  permit(bob);
  assertDelivers(alice, bob);
  assertDelivers(bob, alice);
  bob.moveTo("198.51.100.9");
  assert.ok(!delivers(bob, alice));
  permit(bob);
  assertDelivers(bob, alice);
  permit();
  assert.ok(!delivers(alice, bob) && !delivers(bob, alice));
  assert.deepEqual([errors, hub.host.programs.packets], [[], []]);
});

Deno.test("with leave to follow, a move costs no packet and no round through the bus", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  for (const [node, peer] of [[alice, bob], [bob, alice]]) {
    choose(node, peer, { path: { ...pathTo(peer), local: node.address, ifindex: node.eth0.index }, follow: true });
  }
  alice.eth0.remove();
  const first = alice.ping(bob);
  net.runFor(20);
  alice.eth0.add("192.0.2.9");
  net.runFor(12);
  const second = alice.ping(bob);
  net.runFor(11);
  assert.ok(first.roundTrip! <= 32 && second.roundTrip! <= 10.01);

  // The new address is not verified, and is given up when it falls silent.
  const [sent, old] = ["192.0.2.9", "192.0.2.1"].map((address) =>
    net.record({ where: ({ destination }) => destination === address })
  );
  bob.send(alice, new Uint8Array(1000));
  net.runFor(3100);
  assert.deepEqual([sent.length, old.length > 0], [0, true]);
});
