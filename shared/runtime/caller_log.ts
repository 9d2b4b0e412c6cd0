import { recentCallers, type TurnedAway } from "../bus/contract/callers.ts";
import { type Millis, minutes } from "./clock.ts";
import type { Context } from "./context.ts";

/** Each reason has its own room, so that callers that are easy to forge do not push out the others. */
export const CALLERS_PER_REASON = 32;
const REMEMBER = minutes(60);

/** The latest callers that a service has turned away, for `status`, `doctor` and the monitor. */
export class CallerLog {
  readonly #byReason = new Map<TurnedAway["reason"], Map<string, { caller: TurnedAway; at: Millis }>>();

  constructor(private readonly context: Pick<Context, "bus" | "clock">, service: keyof typeof recentCallers) {
    context.bus.serve(recentCallers[service], (_, answer) => {
      const now = context.clock.now();
      const recent = [...this.#byReason.values()].flatMap((entries) => [...entries.values()])
        .filter(({ at }) => now - at < REMEMBER);
      answer.ok({ callers: recent.map(({ caller, at }) => ({ ...caller, secondsAgo: (now - at) / 1000 })) });
    });
  }

  note(caller: TurnedAway): void {
    const entries = this.#byReason.get(caller.reason) ?? new Map();
    const id = `${caller.hit} ${caller.detail}`;
    entries.delete(id);
    this.#byReason.set(caller.reason, entries.set(id, { caller, at: this.context.clock.now() }));
    if (entries.size > CALLERS_PER_REASON) entries.delete(entries.keys().next().value);
  }
}
