import assert from "node:assert/strict";
import { associate, bareForwarders } from "./rig/bare_forwarders.ts";
import { assertDelivers } from "./rig/stories.ts";

Deno.test("packets sent before there are SAs are held, and arrive in order", () => {
  const story = bareForwarders();
  const { net, alice, bob } = story;
  for (const text of ["one", "two", "three"]) alice.send(bob, text);
  net.runFor(2500);
  associate(story);
  net.runFor(100);
  assert.deepEqual(bob.received.map(({ text }) => text), ["one", "two", "three"]);
  assertDelivers(bob, alice);
});
