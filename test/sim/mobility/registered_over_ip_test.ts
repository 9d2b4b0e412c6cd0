import assert from "node:assert/strict";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { protocols } from "../rig/datagram.ts";
import { Nat } from "../rig/nat.ts";
import { assertDelivers, viaRvs } from "../rig/stories.ts";
import { assertAtMost } from "./views.ts";

function withoutUdp(times?: number) {
  const story = viaRvs({ relay: true });
  story.alice.moveTo("10.0.0.2", new Nat(story.net, "random", "192.0.2.1"));
  story.net.drop({ from: story.bob, where: ({ protocol }) => protocol === protocols.udp, times });
  return story;
}

Deno.test("a host whose first I1 to its relay is lost registers over plain IP, and then again over UDP", () => {
  const { net, alice, bob } = withoutUdp(1);
  net.runFor(seconds(3));
  assert.equal(bob.logged(/registered .* as=rendezvous/).length, 1);
  assertDelivers(alice, bob);
});

Deno.test("where UDP never gets through, it is tried ever more seldom", () => {
  const { net, bob } = withoutUdp();
  const exchanges = net.record({ from: bob, kind: "I2" });
  net.runFor(minutes(3));
  assertAtMost(exchanges.length, 6, "base exchanges");
});
