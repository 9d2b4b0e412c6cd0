import assert from "node:assert/strict";
import { SignalingQueue } from "../../services/mobility/host/signaling_queue.ts";
import { hello } from "../../shared/bus/contract/lifecycle.ts";

Deno.test("a receipt that was lost with signaling or with the bus slows no further check", () => {
  for (const [service, delay] of [["signaling", 0], ["mobility", 0], ["resolver", 1000]] as const) {
    let now = 0;
    const handlers = new Map();
    const queue = new SignalingQueue({ bus: { on: handlers.set.bind(handlers) }, clock: { now: () => now } });
    assert.ok(queue.wantsReceipt());
    now = 1000;
    assert.equal(queue.delay, 1000);
    handlers.get(hello)({ service });
    assert.deepEqual([queue.delay, queue.wantsReceipt()], [delay, delay === 0], service);
  }
});
