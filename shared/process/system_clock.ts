import type { Clock, Millis } from "../runtime/clock.ts";
import { TimerQueue } from "../runtime/timer_queue.ts";

/** `setTimeout` fires at once when given more. */
const MAX_DELAY = 2 ** 31 - 1;

/** The process's monotonic clock. No timer fires before its time, nor before the event loop has had a turn. */
export function systemClock(run: (action: () => void) => void = (action) => action()): Clock {
  let alarm: ReturnType<typeof setTimeout> | undefined;
  let alarmAt: Millis = Infinity;
  const disarm = (): void => {
    clearTimeout(alarm);
    alarmAt = Infinity;
  };
  // An alarm that is left set would keep a command from ending.
  const queue = new TimerQueue(disarm);
  const arm = (): void => {
    if (queue.next >= alarmAt) return;
    clearTimeout(alarm);
    alarmAt = queue.next;
    alarm = setTimeout(ring, Math.min(Math.max(Math.ceil(alarmAt - performance.now()), 0), MAX_DELAY));
  };
  const ring = (): void => {
    try {
      for (const now = performance.now(); queue.next < now;) run(queue.take());
    } finally {
      disarm();
      arm();
    }
  };
  return {
    now: () => performance.now(),
    after(delay, action) {
      const timer = queue.add(performance.now() + (delay > 0 ? delay : 0), action);
      arm();
      return timer;
    },
  };
}
