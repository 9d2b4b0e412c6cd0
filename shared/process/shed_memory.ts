/** cli/node/deno_command.ts has the V8 flags that this relies on, and docs/performance.md ("Tuning") the figures. */
import { minutes, seconds } from "../runtime/clock.ts";

/** Garbage is collected once the heap has grown by both so many bytes and this share of what was alive. */
const slack = { bytes: 1.5e6, share: 0.1 };
const CHECK_EVERY = seconds(5);
/** A service that has had fewer events than this since the last check is idle, and is checked far less often. */
const idle = { events: 50, checkEvery: minutes(1) };

/** It exists if the process was started with `--expose-gc`. */
const { gc } = globalThis as { gc?(options: object): void };

/**
 * Loading a program leaves several megabytes of garbage, and an idle process never fills its heap enough to collect
 * it. This does. It takes tens of milliseconds, so it belongs before the process says that it is ready.
 */
export function shedMemory(): void {
  gc?.({ type: "major", flavor: "last-resort" });
}

/**
 * On a machine with much memory, V8 lets a busy heap grow to several times what is alive in it. The function that this
 * returns collects before that. It may be called as often as is convenient, and each thread needs its own.
 */
export function heapKeeper(collected?: () => void): () => void {
  let alive = Deno.memoryUsage().heapUsed;
  let checkedAt = performance.now();
  return () => {
    if (performance.now() - checkedAt < CHECK_EVERY / 2) return;
    checkedAt = performance.now();
    if (Deno.memoryUsage().heapUsed - alive < Math.max(slack.bytes, slack.share * alive)) return;
    gc?.({ type: "major" });
    alive = Deno.memoryUsage().heapUsed;
    collected?.();
  };
}

/** For a thread with an event loop. The function that this returns is to be called at each event. */
export function keepMemoryFlat(): () => void {
  const keepHeap = heapKeeper();
  let events = 0;
  const check = (): void => {
    events = 0;
    keepHeap();
  };
  setInterval(check, idle.checkEvery);
  return () => void (++events === idle.events && setTimeout(check, CHECK_EVERY));
}
