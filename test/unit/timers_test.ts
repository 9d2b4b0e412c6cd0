import assert from "node:assert/strict";
import fc from "fast-check";
import { systemClock } from "../../shared/process/system_clock.ts";
import { TimerQueue } from "../../shared/runtime/timer_queue.ts";

Deno.test("timers come out in order, without those that were cancelled", () => {
  const steps = fc.array(fc.tuple(fc.nat(50), fc.option(fc.nat())), { maxLength: 200, size: "max" });
  const property = fc.property(steps, (steps) => {
    const queue = new TimerQueue();
    const fired: number[] = [];
    const timers = [];
    for (const [due, victim] of steps) {
      timers.push({ due, wanted: true, timer: queue.add(due, () => fired.push(due)) });
      if (victim !== null) Object.assign(timers[victim % timers.length], { wanted: false }).timer.cancel();
    }
    while (queue.next < Infinity) queue.take()();
    assert.deepEqual(fired, timers.filter(({ wanted }) => wanted).map(({ due }) => due).sort((a, b) => a - b));
  });
  fc.assert(property, { seed: 1 });
});

Deno.test("a timer that keeps setting itself holds up neither the event loop nor a later timer", async () => {
  const clock = systemClock();
  const start = clock.now();
  let rounds = 0;
  let timer = clock.after(0, function again() {
    if (++rounds < 1e5) timer = clock.after(0, again);
  });
  const [firedAt] = await Promise.all([
    new Promise<number>((resolve) => clock.after(30, () => resolve(clock.now()))),
    new Promise((resolve) => setTimeout(resolve, 10)),
  ]);
  timer.cancel();
  assert.ok(firedAt - start >= 30);
  assert.ok(rounds > 0 && rounds < 1e5);
});
