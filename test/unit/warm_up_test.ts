import assert from "node:assert/strict";
import { randomBytes } from "@noble/hashes/utils.js";
import { warmUp } from "../../services/signaling/warm_up.ts";

Deno.test("the warm-up goes through a whole base exchange and a readdress", () => {
  const [initiator, responder] = warmUp(randomBytes);
  assert.deepEqual([initiator.events["base-exchanges"], responder.events["base-exchanges"]], [1, 1]);
  assert.deepEqual([initiator.events["received-update"], responder.events["received-update"]], [1, 2]);
});
