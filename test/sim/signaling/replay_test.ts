import assert from "node:assert/strict";
import { setSas, stateDoubted } from "../../../shared/bus/contract/forwarder.ts";
import { close, connect as connectTo } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { notifyTypes } from "../../../shared/registry/notifications.ts";
import { NOTIFICATION } from "../../../shared/wire/parameters/base.ts";
import { knownByDnsAlone } from "../rig/dns_stories.ts";
import type { Sent } from "../rig/network.ts";
import { assertDelivers, connect, connected, Stream, type TwoHosts } from "../rig/stories.ts";
import { alike, assertRefused, assertTalk, sessionOf } from "./stories.ts";

/** Connects two hosts after recording an R1 and a signed refusal, from a time when Bob did not list Alice. */
function connectedAfterRefusal() {
  const story = alike();
  const { net, alice, bob } = story;
  const [r1s, refusals] = [net.record({ kind: "R1" }), net.record({ kind: "NOTIFY", from: bob })];
  bob.removePeer(alice);
  assertRefused(alice, bob, /BLOCKED_BY_POLICY/);
  bob.addPeer(alice);
  alice.request(connectTo, { peer: bob.hit });
  connect(story);
  net.runFor(seconds(40));
  return { ...story, r1: r1s[0], refusal: refusals[0] };
}

/** What Alice's forwarder says when an ICMP error claims that Bob knows no such SPI. */
function forgeIcmpError({ alice, bob }: TwoHosts) {
  alice.bus.send(stateDoubted, { local: alice.hit, peer: bob.hit });
}

/** Answers each of Alice's I1s and I2s with a recorded packet, in Bob's place. */
function answerWith({ net, alice }: TwoHosts, r1: Sent, refusal: Sent) {
  net.intercept({ kind: "I1", from: alice }, () => net.inject(r1));
  net.intercept({ kind: "I2", from: alice }, () => net.inject(refusal));
}

Deno.test("an ICMP error, a replayed R1 and a replayed refusal cost a live association no packet", () => {
  const story = connectedAfterRefusal();
  const { net, alice, bob, r1, refusal } = story;
  const { exchange } = sessionOf(alice, bob);
  answerWith(story, r1, refusal);
  const streams = [new Stream(alice, bob, { every: 200 }), new Stream(bob, alice, { every: 200 })];
  forgeIcmpError(story);
  net.runFor(seconds(30));
  for (const stream of streams) stream.stop();
  net.runFor(100);
  assert.deepEqual(streams.map(({ lost }) => lost), [0, 0]);
  assert.equal(sessionOf(alice, bob).exchange, exchange);
});

Deno.test("an idle association outlasts minutes of forged errors and failed exchanges", () => {
  const story = connectedAfterRefusal();
  const { net, alice, bob } = story;
  const { exchange } = sessionOf(alice, bob);
  net.drop({ kind: "I1" });
  for (let n = 0; n < 8; n++) {
    forgeIcmpError(story);
    net.runFor(seconds(31));
  }
  assert.equal(sessionOf(alice, bob)?.exchange, exchange);
  assert.equal(alice.association(bob)!.problem, undefined);
  assertTalk(story, 20);
});

Deno.test("a replayed refusal does not make the initiator forget an I2 that was accepted", () => {
  const story = connectedAfterRefusal();
  const { net, alice, bob, refusal } = story;
  const late = net.hold({ kind: "R2" });
  forgeIcmpError(story);
  net.runUntil(() => late.matched.length > 0);
  net.inject(refusal);
  net.runFor(seconds(1));
  assertDelivers(bob, alice, 20);
  late.release();
  assertTalk(story, 20);
});

Deno.test("replayed refusals do not end the SAs that a restarted replica has adopted", () => {
  const story = connectedAfterRefusal();
  const { net, alice, bob, r1, refusal } = story;
  answerWith(story, r1, refusal);
  const stream = new Stream(bob, alice, { every: seconds(1) });
  alice.restart("signaling");
  net.runFor(minutes(2));
  stream.stop();
  net.runFor(100);
  assert.equal(stream.lost, 0);
});

Deno.test("failed exchanges do not end the adopted SAs of a peer that was dialled through DNS", () => {
  const { net, alice, bob } = knownByDnsAlone();
  assertDelivers(alice, bob);
  net.drop({ kind: "I1" });
  alice.restart("signaling");
  for (let n = 0; n < 24; n++) {
    assertDelivers(alice, bob, 100);
    bob.send(alice, `answer ${n}`, { sourcePort: 7000, port: 40000 });
    net.runFor(seconds(5));
    assert.equal(alice.received.at(-1)?.text, `answer ${n}`);
  }
});

Deno.test("traffic does not keep the SAs of a peer that was removed while signaling was down", () => {
  const { net, alice, bob } = connected();
  alice.kill("signaling");
  alice.removePeer(bob);
  net.drop({ kind: "I1" });
  const installed = alice.bus.record(setSas);
  new Stream(bob, alice, { every: seconds(1) });
  alice.start("signaling");
  net.runUntil(() => installed.at(-1)?.inbound.length === 0, minutes(2));
});

Deno.test("a NOTIFY does not stop the announcement of a move", () => {
  const story = connect(alike());
  const { net, alice, bob, forger } = story;
  const lost = net.drop({ kind: "UPDATE", from: alice });
  alice.moveTo("192.0.2.9");
  net.runUntil(() => lost.matched.length > 0);
  const type = notifyTypes.UNSUPPORTED_CRITICAL_PARAMETER_TYPE;
  forger.send(bob, alice, "NOTIFY", [NOTIFICATION.of({ type, data: new Uint8Array() })]);
  net.runFor(20);
  const announcement = lost.matched[0].payload.join();
  const before = lost.matched.length;
  net.runFor(200);
  assert.ok(lost.matched.slice(before).some(({ payload }) => payload.join() === announcement));
});

Deno.test("a peer that has truly lost the association and refuses a new one is reported, and given up", () => {
  const { net, alice, bob } = connected();
  bob.kill();
  bob.removePeer(alice);
  bob.start();
  new Stream(alice, bob, { every: seconds(1) });
  net.runUntil(() => /BLOCKED_BY_POLICY/.test(alice.association(bob)?.problem ?? ""), seconds(3));
  net.runUntil(() => !alice.association(bob)?.session, minutes(2));
  assert.equal(alice.request(close, { peer: bob.hit }).closed, 0);
});
