import assert from "node:assert/strict";
import { close } from "../../../shared/bus/contract/signaling.ts";
import { connectedViaRvs } from "../rig/stories.ts";

Deno.test("a CLOSE that stays unanswered on the direct path goes through the peer's Control Relay", () => {
  const { net, alice, bob, hub } = connectedViaRvs({ relay: true });
  const direct = net.drop({ kind: "CLOSE", from: alice, to: bob });
  const relayed = net.record({ kind: "CLOSE_ACK", from: hub, to: alice });
  alice.request(close, { peer: bob.hit });
  assert.ok(direct.matched.length > 0 && relayed.length > 0);
  assert.deepEqual([alice.association(bob), bob.association(alice)?.state], [undefined, "CLOSED"]);
});
