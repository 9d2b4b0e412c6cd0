import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { connected, delivers, Stream } from "../rig/stories.ts";
import { handoversOf } from "./quality.ts";
import { keepPinging } from "./traffic.ts";
import { assertAtMost, multihomed } from "./views.ts";

for (const senders of [["alice"], ["bob"], ["alice", "bob"]] as const) {
  Deno.test(`a short path that falls silent is left within 300 ms, with ${senders.join(" and ")} sending`, () => {
    for (const lead of [500, 530, 560, 590]) {
      const story = multihomed();
      const { net, alice, bob } = story;
      const streams = senders.map((name) => new Stream(story[name], name === "alice" ? bob : alice));
      net.runFor(lead);
      alice.eth0.silent = true;
      net.runFor(seconds(1));
      for (const stream of streams) assertAtMost(stream.longestGap, 300, "the gap");
    }
  });
}

for (const [from, to] of [["alice", "bob"], ["bob", "alice"]] as const) {
  Deno.test(`when ${from} begins to send on a path that died while idle, a resend after 300 ms arrives`, () => {
    const story = multihomed();
    story.net.runFor(seconds(100));
    story.alice.eth0.silent = true;
    story.net.runFor(seconds(100));
    assert.equal(delivers(story[from], story[to], 300), false);
    assert.ok(delivers(story[from], story[to], 10) && delivers(story[to], story[from], 10));
  });
}

for (const late of [["forwarder"], ["mobility"], ["forwarder", "mobility", "signaling"]]) {
  Deno.test(`a host whose ${late.join(", ")} cannot run for a while takes no path for dead`, () => {
    for (const duration of [280, 700, 3000]) {
      const { net, alice, bob } = multihomed();
      // The backup's answers come first once the host runs again.
      alice.eth0.delay = 3;
      new Stream(alice, bob);
      net.runFor(seconds(5));
      // A probe is under way when the trouble begins.
      const held = net.hold({ from: bob });
      net.runUntil(() => held.matched.length > 0);
      const thaw = alice.freeze(late);
      held.release();
      net.runFor(duration);
      thaw();
      net.runFor(seconds(2));
      assert.deepEqual([handoversOf(alice, bob), alice.logged(/no path/)], [[0, 0], []], `${duration} ms`);
    }
  });
}

Deno.test("a peer that is late is not looked for on a quicker path", () => {
  const { net, alice, bob } = multihomed();
  alice.eth0.delay = 3;
  keepPinging(alice, bob, 20);
  net.runFor(seconds(5));
  const thaw = bob.freeze(["forwarder", "mobility", "signaling"]);
  net.runFor(500);
  thaw();
  net.runFor(seconds(2));
  assert.deepEqual(handoversOf(alice, bob), [0, 0]);
});

Deno.test("a path that has stalled once is waited for the next time", () => {
  const { net, alice, bob } = multihomed();
  keepPinging(alice, bob, 20);
  const handovers = [1, 2].map(() => {
    const stall = net.hold({ where: ({ source, destination }) => [source, destination].includes(alice.address) });
    net.runFor(400);
    stall.release();
    net.runFor(seconds(30));
    return handoversOf(alice, bob);
  });
  assert.deepEqual(handovers[1], handovers[0]);
});

Deno.test("a probe that was lost with the bus does not delay the finding of a dead path", () => {
  for (let phase = 0; phase < seconds(3); phase += 500) {
    const { net, alice, bob } = connected();
    new Stream(alice, bob, { every: 50 });
    new Stream(bob, alice, { every: 50, sourcePort: 1 });
    net.runFor(seconds(5) + phase);
    alice.cutBus();
    net.runFor(seconds(1.5));
    alice.reconnectBus();
    alice.eth0.silent = true;
    net.runUntil(() => alice.logged(/no path to the peer answers/).length > 0, seconds(1));
  }
});
