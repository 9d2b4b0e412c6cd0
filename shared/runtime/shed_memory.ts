/**
 * Loading a program leaves several megabytes of garbage, and an idle process never fills its heap enough to collect
 * it. This does, if the process was started with `--expose-gc`. It takes tens of milliseconds, so it belongs before
 * the process says that it is ready.
 */
export function shedMemory(): void {
  (globalThis as { gc?(options: object): void }).gc?.({ type: "major", flavor: "last-resort" });
}
