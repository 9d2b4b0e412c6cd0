import type { Clock } from "./clock.ts";

/** `setTimeout` fires at once when given more. */
const MAX_DELAY = 2 ** 31 - 1;

/** The process's monotonic clock. No timer fires before its time. */
export function systemClock(run: (action: () => void) => void = (action) => action()): Clock {
  return {
    now: () => performance.now(),
    after(delay, action) {
      const due = performance.now() + delay;
      const wait = () => setTimeout(fire, Math.min(Math.max(Math.ceil(due - performance.now()), 0), MAX_DELAY));
      const fire = (): void => {
        if (performance.now() < due) timer = wait();
        else run(action);
      };
      let timer = wait();
      return { cancel: () => clearTimeout(timer) };
    },
  };
}
