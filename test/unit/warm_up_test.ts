import assert from "node:assert/strict";
import { randomBytes } from "@noble/hashes/utils.js";
import { warmUp } from "../../services/signaling/warm_up.ts";
import { warmUp as warmUpForwarder } from "../../services/forwarder/warm_up.ts";
import { warmUp as warmUpMobility } from "../../services/mobility/warm_up.ts";
import { Settings } from "../../shared/config/settings.ts";

Deno.test("the warm-up goes through a whole base exchange and a readdress", () => {
  const [initiator, responder] = warmUp(randomBytes);
  assert.deepEqual([initiator.events["base-exchanges"], responder.events["base-exchanges"]], [1, 1]);
  assert.deepEqual([initiator.events["received-update"], responder.events["received-update"]], [1, 2]);
});

Deno.test("the warm-ups of the forwarder and mobility get as far as SAs and handovers, whatever the settings", () => {
  const unusual = { transport: "ip", routing: { exit: "bob", offer: ["internet"] }, mobility: { include: ["wlan0"] } };
  for (const settings of [{}, unusual].map((each) => Settings.parse(each))) {
    const orders = warmUpForwarder({ settings, random: randomBytes });
    assert.ok(orders.some(({ spec }) => spec?.outbound.length === 1));
    assert.equal(warmUpMobility({ settings, random: randomBytes }).events["handovers"], 2);
  }
});
