import type { Millis } from "../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";

/** Less traffic than this, in bytes a second one way, fills the queue of no link. */
const HEAVY = 25_000;

/** The probes a second that all associations together may spend on measuring paths. */
const rates = { routine: 60, urgent: 200 };

export interface TrafficReport {
  readonly sent: number;
  readonly received: number;
  readonly missing?: number;
}

/** What all associations together put on this host's interfaces, and spend on measuring them. */
export class HostLoad {
  readonly #routine = new TokenBucket(rates.routine, rates.routine);
  readonly #urgent = new TokenBucket(rates.urgent, rates.urgent);
  readonly #bytes = new Map<number | undefined, number>();

  /** Takes in one second's traffic, each association's with the interface that it uses. */
  update(reports: readonly [ifindex: number | undefined, TrafficReport][]): void {
    this.#bytes.clear();
    for (const [ifindex, { sent, received }] of reports) {
      this.#bytes.set(ifindex, (this.#bytes.get(ifindex) ?? 0) + Math.max(sent, received));
    }
  }

  isHeavy(ifindex: number | undefined): boolean {
    return (this.#bytes.get(ifindex) ?? 0) >= HEAVY;
  }

  mayProbe(now: Millis, urgent: boolean): boolean {
    return (urgent ? this.#urgent : this.#routine).take(now);
  }
}
