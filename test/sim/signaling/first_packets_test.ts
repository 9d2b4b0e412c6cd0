import assert from "node:assert/strict";
import { announce } from "../../../shared/bus/contract/mobility.ts";
import { locate } from "../../../shared/bus/contract/resolver.ts";
import { associationChanged, signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers, twoHosts } from "../rig/stories.ts";
import { assertTalk } from "./stories.ts";

function booted() {
  const story = twoHosts({ delay: 1 });
  story.net.runFor(seconds(1));
  return story;
}

Deno.test("a first packet and its answer wake neither mobility nor the resolver, which hear soon after", () => {
  const story = booted();
  const woken = [story.alice, story.bob].flatMap(({ bus }) => [bus.record(associationChanged), bus.record(locate)]);
  assertTalk(story);
  assert.deepEqual(woken.flat(), []);
  story.net.runFor(200);
  assert.deepEqual(woken.map(({ length }) => length), [1, 1, 1, 1]);
});

Deno.test("mobility knows the association before the locators of an UPDATE that follows R2 at once", () => {
  const { net, alice, bob } = booted();
  assertDelivers(alice, bob);
  const [{ local, peer, session }] = alice.request(signalingStatus, { offset: 0 }).associations;
  const locators = [{ address: alice.address, traffic: "both", preferred: true, lifetime: 60 }];
  alice.bus.send(announce, { local, peer, exchange: session.exchange, locators, paths: [session.path] });
  net.runFor(5);
  assert.deepEqual([bob.count("received-update") > 0, bob.drops("no-association")], [true, 0]);
});

Deno.test("a move that comes before mobility has heard of the association is followed", () => {
  const { net, alice, bob } = booted();
  assertDelivers(alice, bob);
  alice.moveTo("192.0.2.9");
  net.runFor(50);
  assertDelivers(bob, alice, 10);
});
