import type { Clock, Millis } from "../../../shared/runtime/clock.ts";

const TICK: Millis = 100;

/**
 * `delay`, lengthened to end on a whole tick. What thousands of associations do without haste then crosses the bus
 * together, and wakes each service once a tick instead of once an association.
 */
export function onTick(clock: Pick<Clock, "now">, delay: Millis): Millis {
  const now = clock.now();
  return Math.ceil((now + delay) / TICK) * TICK - now;
}
