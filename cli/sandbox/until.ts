import { setTimeout as sleep } from "node:timers/promises";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";

export interface Patience {
  timeout?: Millis;
  every?: Millis;
}

/** Asks until the answer is truthy, and returns it. A condition that throws is not true yet. */
export async function until<T>(
  what: string,
  condition: () => T | Promise<T>,
  { timeout = seconds(30), every = 50 }: Patience = {},
): Promise<NonNullable<Exclude<T, false>>> {
  const deadline = performance.now() + timeout;
  for (;;) {
    let cause: unknown;
    try {
      const answer = await condition();
      if (answer) return answer as NonNullable<Exclude<T, false>>;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`waited ${timeout / 1000} s in vain for ${what}`, { cause });
    await sleep(every);
  }
}
