import assert from "node:assert/strict";
import { sasHeld, setSas } from "../../../shared/bus/contract/forwarder.ts";
import { close, rekey } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { ECHO_REQUEST_SIGNED, ECHO_RESPONSE_SIGNED } from "../../../shared/wire/parameters/base.ts";
import { parse, replacing } from "../rig/forger.ts";
import { assertDelivers, connect, connected, delivers, Stream } from "../rig/stories.ts";
import { alike, assertTalk, notifications, sessionOf } from "./stories.ts";

Deno.test("CLOSE ends both sides, and the next packet makes a new association", () => {
  const story = connected();
  const { net, alice, bob } = story;
  assert.deepEqual(alice.request(close, { peer: bob.hit }), { closed: 1, acknowledged: true });
  assert.deepEqual([alice.association(bob), bob.association(alice)?.state], [undefined, "CLOSED"]);
  assertDelivers(bob, alice, 50);
  bob.request(close, { peer: alice.hit });
  net.runFor(seconds(10));
  assert.deepEqual([alice.association(bob), bob.association(alice)], [undefined, undefined]);
});

Deno.test("CLOSE is retransmitted, is answered again in CLOSED, and may cross the peer's", () => {
  for (const kind of ["CLOSE", "CLOSE_ACK"] as const) {
    const { net, alice, bob } = connected();
    net.drop({ kind, times: 2 });
    assert.equal(alice.request(close, { peer: bob.hit }).acknowledged, true);
  }
  const { net, alice, bob } = connected();
  const both = [alice.bus.request(close, { peer: bob.hit }), bob.bus.request(close, { peer: alice.hit })];
  net.runFor(50);
  assert.deepEqual(both.map(({ reply }) => reply?.acknowledged), [true, true]);
  assert.deepEqual([alice.association(bob), bob.association(alice)], [undefined, undefined]);
});

Deno.test("a CLOSE_ACK with another echo does not count, and CLOSING ends by itself", () => {
  const { alice, bob, forger } = connect(alike());
  const other = ECHO_RESPONSE_SIGNED.of(new Uint8Array(16));
  forger.rewrite({ kind: "CLOSE_ACK", from: bob }, replacing(other, other));
  assert.deepEqual(alice.request(close, { peer: bob.hit }), { closed: 1, acknowledged: false });
  assert.ok(alice.drops("bad-echo") > 0);
});

Deno.test("CLOSE in I2-SENT is acknowledged", () => {
  const { net, alice, bob } = alike();
  net.drop({ kind: "R2" });
  alice.send(bob, "hello");
  net.runUntil(() => bob.association(alice)?.session);
  const closes = net.record({ kind: "CLOSE" });
  assert.equal(bob.request(close, { peer: alice.hit }).acknowledged, true);
  assert.ok(parse(closes[0]).has(ECHO_REQUEST_SIGNED));
  assert.equal(alice.association(bob)?.state, "CLOSED");
});

Deno.test("an idle association is closed after the timeout, and a used one is not", () => {
  const { net, alice, bob } = connect(alike({ crypto: { idle_timeout_seconds: 60 } }));
  net.runFor(seconds(50));
  assertDelivers(alice, bob);
  net.runFor(seconds(50));
  assert.equal(alice.association(bob)?.state, "ESTABLISHED");
  net.runFor(seconds(20));
  assert.deepEqual([alice.association(bob), bob.association(alice)], [undefined, undefined]);
});

Deno.test("an idle association sends a NAT keepalive every 15 seconds over UDP, and nothing over plain IP", () => {
  for (const [transport, count] of [["udp", 4], ["ip", 0]] as const) {
    const { net, alice } = connect(alike({ transport }));
    net.runFor(seconds(5));
    const sent = net.record({ from: alice });
    net.runFor(minutes(1));
    assert.deepEqual(notifications(sent), Array(count).fill("NAT_KEEPALIVE"));
  }
});

Deno.test("traffic takes the place of keepalives", () => {
  const { net, alice, bob } = connected();
  const keepalives = net.record({ from: alice, kind: "NOTIFY" });
  new Stream(alice, bob, { every: seconds(5) });
  net.runFor(minutes(1));
  assert.deepEqual(keepalives, []);
});

Deno.test("a removed peer is cut off at once, and told", () => {
  const { net, alice, bob } = connected();
  bob.removePeer(alice);
  assert.equal(delivers(alice, bob), false);
  assert.equal(delivers(bob, alice), false);
  net.runFor(seconds(1));
  assert.equal(bob.association(alice)?.session, undefined);
  assert.equal(alice.logged(/closed by the peer/).length, 1);
});

Deno.test("a node that stops closes its associations", () => {
  const { alice, bob } = connected();
  alice.stop();
  assert.equal(bob.association(alice)?.state, "CLOSED");
});

Deno.test("traffic to a peer that was killed and restarted resumes within 3 seconds, with or without ICMP", () => {
  for (const icmp of [true, false]) {
    for (const downFor of [0, seconds(20)]) {
      const { net, alice, bob } = connected();
      if (!icmp) net.drop({ kind: "ICMP" });
      const stream = new Stream(alice, bob, { every: 100 });
      net.runFor(seconds(1));
      bob.kill();
      net.runFor(downFor);
      bob.start();
      const before = stream.arrivals.length;
      net.runUntil(() => stream.arrivals.length > before, seconds(3));
    }
  }
});

Deno.test("a peer that is only slow keeps its session, and is waited for longer", () => {
  const { net, alice, bob } = connect(alike({}, { alice: { services: { mobility: null } } }));
  net.conditions.delay = 1800;
  alice.bus.request(rekey, { peer: bob.hit, dh: false });
  net.runFor(seconds(20));
  assert.deepEqual([alice.count("base-exchanges"), sessionOf(alice, bob).rekeys], [1, 1]);
  net.conditions.delay = 100;
  for (let n = 0; n < 6; n++) alice.request(rekey, { peer: bob.hit, dh: false });
  const before = alice.count("update-retransmissions");
  alice.request(rekey, { peer: bob.hit, dh: false });
  assert.equal(alice.count("update-retransmissions"), before);
});

Deno.test("an R2 that comes after the initiator has started over still completes the exchange", () => {
  const story = alike();
  const { net, alice, bob } = story;
  const late = net.hold({ kind: "R2" });
  alice.send(bob, "hello");
  net.runUntil(() => late.matched.length > 0);
  net.drop({ kind: "R1" });
  net.runFor(seconds(3));
  late.release();
  net.runUntil(() => bob.received.length === 1, 20);
});

Deno.test("a peer that stays away is given up, and programs are told", () => {
  const { net, alice, bob } = connected();
  bob.kill();
  new Stream(alice, bob, { every: seconds(1) });
  net.runFor(seconds(60));
  assert.match(alice.association(bob)!.problem!, /does not answer/);
  assert.ok(sessionOf(alice, bob));
  net.runFor(seconds(45));
  assert.equal(sessionOf(alice, bob), undefined);
});

Deno.test("a restarted signaling replica replaces the SAs without losing a packet", () => {
  for (const restarted of ["alice", "bob", "both"]) {
    const { net, alice, bob } = connected();
    bob.addPeer(alice, { addresses: [] });
    const streams = [new Stream(alice, bob), new Stream(bob, alice)];
    const nodes = [alice, bob].filter(({ name }) => restarted === name || restarted === "both");
    for (const node of nodes) node.kill("signaling");
    net.runFor(seconds(2));
    for (const node of nodes) node.start("signaling");
    net.runFor(seconds(1));
    bob.request(rekey, { peer: alice.hit, dh: false });
    for (const stream of streams) stream.stop();
    net.runFor(100);
    assert.deepEqual(streams.map(({ lost }) => lost), [0, 0], restarted);
  }
});

Deno.test("a restarted forwarder gets fresh keys, and never the old ones", () => {
  const story = alike();
  const { net, alice, bob } = story;
  const installs = bob.bus.record(setSas);
  connect(story);
  bob.restart("forwarder");
  net.runFor(100);
  assertTalk(story, 20);
  const keys = installs.flatMap(({ forwarder, inbound, outbound }) =>
    [...inbound, ...outbound].flatMap(({ keys }) => keys ? [{ forwarder, key: keys.encryption.join() }] : [])
  );
  const forwardersOfKey = Object.values(Object.groupBy(keys, ({ key }) => key));
  assert.deepEqual(forwardersOfKey.map((each) => new Set(each!.map((k) => k.forwarder)).size), [1, 1, 1, 1]);
  assert.equal(alice.count("base-exchanges"), 2);
});

Deno.test("SAs that are lost on the bus are replaced, not sent again", () => {
  const story = alike();
  let lost = 0;
  story.alice.bus.watch(setSas, ({ outbound }) => !(outbound.length > 0 && lost++ === 0));
  assertTalk(story);
  assert.equal(story.alice.count("base-exchanges"), 2);
});

Deno.test("traffic goes on while the bus is away, and signaling works again when it is back", () => {
  const { net, alice, bob } = connected();
  const stream = new Stream(alice, bob, { every: 500 });
  alice.cutBus();
  net.runFor(minutes(2));
  alice.reconnectBus();
  alice.request(rekey, { peer: bob.hit, dh: true }, seconds(1));
  stream.stop();
  net.runFor(100);
  assert.equal(stream.lost, 0);
});

Deno.test("a replica takes over the peers of one that has lost them", () => {
  const { net, alice, bob } = connected();
  const stream = new Stream(alice, bob);
  bob.kill("signaling");
  let owner = 0;
  for (const n of [0, 1]) bob.start("signaling", { owns: () => owner === n });
  net.runFor(500);
  owner = 1;
  for (const process of bob.processes.filter(({ name }) => name === "signaling")) {
    process.service.partitionsChanged!();
    process.greet();
  }
  net.runFor(500);
  stream.stop();
  net.runFor(100);
  assert.deepEqual([stream.lost, alice.count("base-exchanges")], [0, 3]);
});

Deno.test("a replica that has adopted SAs from an outdated report takes those of the next", () => {
  const { net, alice, bob } = connected();
  const reports = bob.bus.record(sasHeld);
  bob.restart("signaling");
  net.runFor(500);
  const outdated = reports.find(({ associations }) => associations.length > 0)!;
  const stream = new Stream(alice, bob, { every: 1 });
  bob.kill("signaling");
  bob.start("signaling");
  bob.bus.publish(sasHeld, outdated);
  net.runFor(500);
  stream.stop();
  net.runFor(100);
  assert.deepEqual([stream.lost, alice.count("base-exchanges")], [0, 3]);
});
