import assert from "node:assert/strict";
import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers } from "../rig/stories.ts";
import { founded } from "./stories.ts";

Deno.test("a host that is called as a member has no SA before its R2 is judged, also without hybrid keys", () => {
  const { net, home } = founded();
  const settings = { crypto: { post_quantum: "off" } };
  const [alice, mallory] = ["alice", "mallory"].map((name) => home.member(name, { settings }));
  const [installed, r2s] = [alice.bus.record(setSas), net.drop({ kind: "R2" })];
  alice.send(mallory, "call");
  // Long enough for the exchange to start over, and replace its first proposal.
  net.runFor(seconds(3));
  assert.ok(r2s.matched.length > 4);
  assert.deepEqual(installed.filter(({ peer }) => peer === mallory.hit), []);
  r2s.remove();
  assertDelivers(alice, mallory);
});
