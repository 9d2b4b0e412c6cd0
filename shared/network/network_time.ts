import type { Clock, Millis } from "../runtime/clock.ts";
import { DAY, type Seconds } from "./member.ts";

/** The wall clock, in milliseconds since 1970. It may be wrong, and may step. */
export type WallClock = () => number;

/**
 * The time by which a network's certificates expire. It is the wall clock, but never earlier than the newest time that
 * the authority has signed, run on by the monotonic clock. So setting a clock back revives no certificate.
 */
export class NetworkTime {
  /** How far the wall clock was found to be ahead of the authority's. */
  ahead: Seconds = 0;
  #signed: Seconds;
  #signedAt: Millis;

  constructor(private readonly clock: Clock, private readonly wall: WallClock, floor: Seconds) {
    this.#signed = floor;
    this.#signedAt = clock.now();
  }

  /** Worth storing, unlike `now()`: a wall clock that is a year ahead does not move it. */
  get floor(): Seconds {
    return this.#signed + Math.floor((this.clock.now() - this.#signedAt) / 1000);
  }

  now(): Seconds {
    const wall = Math.floor(this.wall() / 1000);
    if (wall - this.ahead < this.floor - DAY) this.ahead = 0;
    return Math.max(wall - this.ahead, this.floor);
  }

  /** The authority has signed this time, perhaps long ago. */
  saw(signed: Seconds): void {
    if (signed <= this.floor) return;
    this.#signed = signed;
    this.#signedAt = this.clock.now();
  }

  /** The authority has just said that this is the time. */
  calibrate(present: Seconds): void {
    this.saw(present);
    const ahead = Math.floor(this.wall() / 1000) - this.floor;
    this.ahead = ahead > DAY ? ahead : 0;
  }
}
