import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  forwarderStatus,
  miss,
  ping,
  refuseHeld,
  sasHeld,
  saUsed,
  setSas,
  stateDoubted,
  traffic,
} from "../../shared/bus/contract/forwarder.ts";
import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { PLAIN_IP } from "../../shared/net/path.ts";
import { associate, bareForwarders, install, introduce, makeSa, pathTo } from "./rig/bare_forwarders.ts";
import { sizeOf } from "./rig/datagram.ts";
import { assertDelivers, delivers, Stream } from "./rig/stories.ts";

const sequenceOf = ({ payload }: { payload: Uint8Array }) => Buffer.from(payload).readUint32BE(4);

Deno.test("packets sent before there are SAs are held, and arrive in order", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  const [misses, used] = [alice.bus.record(miss), bob.bus.record(saUsed)];
  for (const text of ["one", "two", "three"]) alice.send(bob, text);
  net.runFor(2500);
  const { toBob } = associate(story);
  net.runFor(5000);
  assert.deepEqual(bob.received.map(({ text }) => text), ["one", "two", "three"]);
  assert.equal(misses.length, 3);
  assert.deepEqual(used.map(({ spi }) => spi), [toBob.spi]);
});

Deno.test("a program gets ICMPv6 unreachable when signaling refuses the peer, and when it never answers", () => {
  const { net, alice, bob } = bareForwarders();
  const errors = () => alice.host.programs.errors.map(({ type, code }) => [type, code]);
  alice.send(bob, "refused");
  alice.bus.send(refuseHeld, { local: alice.hit, peer: bob.hit, prohibited: true });
  net.runFor(5);
  assert.deepEqual(errors(), [[1, 1]]);
  alice.send(bob, "ignored");
  net.runFor(10_100);
  assert.deepEqual(errors(), [[1, 1], [1, 3]]);
});

Deno.test("only so many packets are held for one peer", () => {
  const { alice, bob } = bareForwarders();
  for (let i = 0; i < 1030; i++) alice.send(bob, "x");
  assert.equal(alice.drops("hold-full"), 6);
});

Deno.test("a key meets one counter, however often it is installed, and no other forwarder's keys are taken", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  const sent = net.record({ kind: "ESP", from: alice });
  const { toAlice, toBob } = associate(story);
  assertDelivers(alice, bob);
  install(alice, bob, [toAlice], [toBob]);
  assertDelivers(alice, bob);
  install(alice, bob, [{ ...toAlice, keys: undefined }], [{ ...toBob, keys: undefined }]);
  assertDelivers(alice, bob);
  install(alice, bob, [], []);
  install(alice, bob, [toAlice], [toBob]);
  assertDelivers(alice, bob);
  assert.deepEqual(sent.map(sequenceOf), [1, 2, 3, 4]);

  const forwarder = alice.processes[0].instance;
  alice.restart();
  introduce(alice);
  const sas = { inbound: [toAlice], outbound: [toBob], exchange: "1", path: pathTo(bob) };
  alice.bus.send(setSas, { local: alice.hit, peer: bob.hit, forwarder, ...sas });
  assert.ok(!delivers(alice, bob));
  assert.deepEqual([sent.length, alice.drops("keys-for-another-forwarder")], [4, 1]);
});

Deno.test("ESP that overtakes its SA is not lost", () => {
  const { net, alice, bob } = bareForwarders();
  const [toBob, toAlice] = [makeSa(alice), makeSa(bob)];
  install(alice, bob, [toAlice], [toBob]);
  alice.send(bob, "early");
  net.runFor(100);
  install(bob, alice, [toBob], [toAlice]);
  assert.deepEqual(bob.received.map(({ text }) => text), ["early"]);
});

for (const [address, other] of [["192.0.2.1", "198.51.100.1"], ["2001:db8:a::1", "2001:db8:b::1"]]) {
  for (const port of [10500, PLAIN_IP]) {
    Deno.test(`an unknown SPI is answered with a little ICMP, which raises a doubt (${address}, port ${port})`, () => {
      const story = bareForwarders({ alice: { addresses: [address] }, bob: { addresses: [other] } });
      const { net, alice, bob } = story;
      associate(story, { port });
      assertDelivers(alice, bob);
      bob.restart();
      const [errors, doubts] = [net.record({ kind: "ICMP" }), alice.bus.record(stateDoubted)];
      new Stream(alice, bob, { every: 2 });
      assert.ok(net.runUntil(() => doubts.length > 0) < 300);
      net.runFor(800);
      assert.equal(doubts.length, 1);
      assert.ok(errors.length <= 5 && bob.drops("unknown-spi") > 200);
      assert.equal(errors[0].icmp!.value, (address.includes(":") ? 40 : 20) + (port ? 8 : 0));
    });
  }
}

Deno.test("ICMP that quotes another SPI raises no doubt", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  const doubts = alice.bus.record(stateDoubted);
  net.alter({ kind: "ESP" }, ({ payload }) => payload[0] ^= 1);
  assert.ok(!delivers(alice, bob));
  assert.deepEqual([doubts, alice.count("icmp-unrelated")], [[], 1]);
});

Deno.test("a peer that a reload removes is cut off at once, both ways", () => {
  const story = bareForwarders();
  const { alice, bob } = story;
  associate(story);
  assertDelivers(alice, bob);
  bob.removePeer(alice);
  assert.ok(!delivers(alice, bob) && !delivers(bob, alice));
  assert.deepEqual([bob.drops("peer-removed"), bob.host.programs.errors[0].code], [2, 1]);
  bob.addPeer(alice);
  assertDelivers(alice, bob);
});

for (const hop of [{ mtu: 1280, blackHole: true }, { mtu: 1124, blackHole: true }, { mtu: 1124 }]) {
  Deno.test(`large packets get past a hop of ${JSON.stringify(hop)}, and whole again when it has gone`, () => {
    const story = bareForwarders();
    const { net, alice, bob } = story;
    associate(story);
    alice.eth0.hop = hop;
    const stream = new Stream(alice, bob, { every: 50, size: 1400 });
    assert.ok(net.runUntil(() => stream.arrivals.length > 0) < 500);
    const lost = stream.lost;
    net.runFor(4000);
    assert.equal(stream.lost, lost);
    assert.ok(alice.request(forwarderStatus, { offset: 0 }).associations[0].mtu < hop.mtu);

    alice.eth0.hop = undefined;
    net.runFor(3100);
    const sent = net.record({ kind: "ESP", from: alice });
    net.runFor(100);
    assert.deepEqual(sent.map(sizeOf), [1472, 1472]);
  });
}

Deno.test("the forwarder tells what it holds after a hello, and what it has carried each second", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  const { toAlice } = associate(story);
  const [held, reports] = [alice.bus.record(sasHeld), alice.bus.record(traffic)];
  alice.bus.send(hello, { service: "signaling", instance: "new" });
  alice.send(bob, new Uint8Array(102));
  alice.request(ping, { peer: bob.hit, timeout: 100 });
  net.runFor(5000);
  assert.deepEqual(held[0].associations[0].inbound, [{ pair: 0, spi: toAlice.spi }]);
  assert.deepEqual(reports, [{ associations: [{ local: alice.hit, peer: bob.hit, sent: 144, received: 0 }] }]);
});

Deno.test("traffic after a silence of any length is reported within a second, at both ends", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  associate(story);
  const [sent, received] = [alice.bus.record(traffic), bob.bus.record(traffic)];
  for (const silence of [0, 500, 1000, 1500, 2000, 2500, 60_000]) {
    net.runFor(silence);
    alice.send(bob, new Uint8Array(102));
    net.runFor(1100);
    assert.deepEqual([sent.splice(0).length, received.splice(0).length], [1, 1], `after ${silence} ms`);
  }
});

Deno.test("ping goes through ESP whatever the ports, and says why it failed", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  const request = () => alice.request(ping, { peer: bob.hit, timeout: 500 });
  assert.throws(request, /no association within 500 ms/);
  associate(story);
  bob.addPeer(alice, { ports: [] });
  const { path, roundTrip } = request();
  assert.deepEqual([path, Math.round(roundTrip)], [pathTo(bob), 10]);
  net.drop({ kind: "ESP" });
  assert.throws(request, /no answer through ESP from 198.51.100.1:10500/);
});

Deno.test("the memory of removed SAs serves new ones, which start afresh", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  const sent = net.record({ kind: "ESP", from: alice });
  for (let life = 0; life < 5; life++) {
    associate(story);
    assertDelivers(alice, bob);
    assertDelivers(bob, alice);
    assert.equal(alice.request(forwarderStatus, { offset: 0 }).associations[0].sent, sent.at(-1)!.payload.length);
    install(alice, bob, [], []);
    install(bob, alice, [], []);
  }
  assert.deepEqual(sent.map(sequenceOf), [1, 1, 1, 1, 1]);
});
