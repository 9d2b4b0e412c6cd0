import { type Millis, minutes, seconds } from "../../../shared/runtime/clock.ts";

const FIRST_HOLD = seconds(2);
const LONGEST_HOLD = minutes(1);
const RESET_AFTER = minutes(2);

/** How long a path or link that has failed must work before traffic returns to it. Each relapse doubles the time. */
export class FlapDamper {
  #hold: Millis = 0;
  #recoveredAt?: Millis;

  failed(now: Millis): void {
    if (this.#hold > 0 && this.#recoveredAt === undefined) return;
    const startsOver = this.#hold === 0 || now - this.#recoveredAt! > RESET_AFTER;
    this.#hold = startsOver ? FIRST_HOLD : Math.min(2 * this.#hold, LONGEST_HOLD);
    this.#recoveredAt = undefined;
  }

  recovered(now: Millis): void {
    this.#recoveredAt ??= now;
  }

  isSettled(now: Millis): boolean {
    return this.#hold === 0 || (this.#recoveredAt !== undefined && now >= this.#recoveredAt + this.#hold);
  }
}
