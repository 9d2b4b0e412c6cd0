/** Kinds of wide-area link. The simulator and the namespace lab's delay line both follow this model. */
import type { Millis } from "../../../shared/runtime/clock.ts";

export interface LinkKind {
  readonly roundTrip: Millis;
  /** Each packet takes up to so much longer each way, at random. Packets keep their order. */
  readonly jitter?: Millis;
  /** Each way. Without it there is no limit, and no queue. */
  readonly megabits?: number;
  /** A packet that would have to queue for longer is dropped. */
  readonly buffer?: Millis;
  /** At this interval nothing gets through for this long, either way. What was held up then arrives. */
  readonly stalls?: { readonly every: Millis; readonly lasting: Millis };
}

export const wideAreaLinks = {
  "40 ms": { roundTrip: 40, megabits: 20, buffer: 50 },
  "LTE": { roundTrip: 50, jitter: 40, megabits: 10, buffer: 200 },
  "Wi-Fi": { roundTrip: 4, jitter: 12, megabits: 20, buffer: 50, stalls: { every: 7300, lasting: 300 } },
  "deep buffer": { roundTrip: 20, megabits: 5, buffer: 1500 },
  "satellite": { roundTrip: 600, jitter: 10, megabits: 5, buffer: 600 },
} as const satisfies Record<string, LinkKind>;

/** Keeps the order of packets that are let go together, whatever the rounding. */
const LEAST_GAP: Millis = 0.001;

/** One direction of a link. */
export class Line {
  #busyUntil: Millis = 0;
  #lastArrival: Millis = 0;

  /** `fraction` draws a number from 0 to 1. */
  constructor(private readonly kind: LinkKind, private readonly fraction: () => number) {}

  /** When a packet that enters now comes out, or nothing if the buffer is full. */
  arrival(now: Millis, bytes: number): Millis | undefined {
    const { roundTrip, jitter = 0, megabits = Infinity, buffer = Infinity, stalls } = this.kind;
    const leaves = Math.max(now, this.#busyUntil) + 8 * bytes / (1000 * megabits);
    if (leaves - now > buffer) return undefined;
    this.#busyUntil = leaves;
    const due = leaves + roundTrip / 2 + jitter * this.fraction();
    const toIntervalEnd = stalls ? stalls.every - due % stalls.every : Infinity;
    const heldUp = stalls && toIntervalEnd <= stalls.lasting ? toIntervalEnd : 0;
    return this.#lastArrival = Math.max(this.#lastArrival + LEAST_GAP, due + heldUp);
  }
}
