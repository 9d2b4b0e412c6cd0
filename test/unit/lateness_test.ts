import assert from "node:assert/strict";
import { seconds } from "../../shared/runtime/clock.ts";
import { Lateness } from "../../shared/runtime/lateness.ts";
import { VirtualClock } from "../sim/rig/virtual_clock.ts";

/** A clock whose timers are each as late as the test says. */
function busyMachine() {
  const clock = new VirtualClock();
  let late = 0;
  const lateness = new Lateness({
    now: () => clock.now(),
    after: (delay, action) => clock.after(delay + late, action),
  });
  const fire = (by: number, timers = 1) => {
    late = by;
    for (let i = 0; i < timers; i++) lateness.after(100, () => {});
    clock.run(100 + by);
    late = 0;
  };
  return { clock, lateness, fire };
}

Deno.test("one stall lengthens no wait, however many timers it holds up", () => {
  const { lateness, fire } = busyMachine();
  fire(0);
  fire(seconds(5), 20);
  fire(0);
  assert.equal(lateness.leastWait, 0);
});

Deno.test("timers that keep firing late put off retries, up to a bound, and not for long", () => {
  const { clock, lateness, fire } = busyMachine();
  for (let i = 0; i < 3; i++) fire(50);
  let hasRetried = false;
  lateness.retryAfter(50, () => hasRetried = true);
  assert.deepEqual([clock.run(590, () => hasRetried), clock.run(20, () => hasRetried)], [false, true]);
  for (let i = 0; i < 3; i++) fire(seconds(2));
  assert.equal(lateness.leastWait, seconds(4));
  clock.run(seconds(20));
  assert.ok(lateness.leastWait < 50, `${lateness.leastWait} ms`);
});
