import type { DropReason } from "../registry/drops/reasons.ts";

/** Totals since the service started. Names come from the code, never from a peer, so the tables are bounded. */
export class Counters {
  readonly events: Record<string, number> = {};
  readonly drops: Record<string, number> = {};

  count(event: string, times = 1): void {
    this.events[event] = (this.events[event] ?? 0) + times;
  }

  /** Records a discarded packet or message under its reason, such as "bad-puzzle". */
  drop(reason: DropReason, times = 1): void {
    this.drops[reason] = (this.drops[reason] ?? 0) + times;
  }
}
