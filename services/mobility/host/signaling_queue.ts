import { hello } from "../../../shared/bus/contract/lifecycle.ts";
import { checkSent } from "../../../shared/bus/contract/mobility.ts";
import { type Clock, type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";

const ASK_EVERY: Millis = 250;
/** A receipt that has not come by then went with a process or a connection. An older measurement says nothing. */
const FORGOTTEN_AFTER = seconds(3);
const LONGEST_DELAY = seconds(1.5);
/** A check waits for signaling here, at a relay, at the peer, and here again. */
const WAITS_PER_ROUND_TRIP = 4;

/**
 * How long work waits for signaling, by a receipt for some of the checks. A check costs mobility next to nothing and
 * signaling a signature, so on a busy machine mobility could ask for them faster than their answers can be read.
 */
export class SignalingQueue {
  readonly #clock: Clock;
  #askedAt: Millis = -Infinity;
  #isAwaited = false;
  #measured: Millis = 0;

  constructor({ bus, clock }: Pick<Context, "bus" | "clock">) {
    this.#clock = clock;
    bus.on(checkSent, () => {
      this.#measured = clock.now() - this.#askedAt;
      this.#isAwaited = false;
    });
    bus.on(hello, ({ service }) => {
      if (service === "signaling" || service === "mobility") this.#askedAt = -Infinity;
    });
  }

  get delay(): Millis {
    const age = this.#clock.now() - this.#askedAt;
    return age > FORGOTTEN_AFTER ? 0 : Math.min(Math.max(this.#measured, this.#isAwaited ? age : 0), LONGEST_DELAY);
  }

  /** The least time in which a check can be answered, if the other hosts are as busy. */
  get roundTrip(): Millis {
    return WAITS_PER_ROUND_TRIP * this.delay;
  }

  /** Whether the check that is about to be sent should ask for a receipt. */
  wantsReceipt(): boolean {
    const now = this.#clock.now();
    if (now < this.#askedAt + (this.#isAwaited ? FORGOTTEN_AFTER : ASK_EVERY)) return false;
    this.#measured = this.#isAwaited ? 0 : this.delay;
    this.#askedAt = now;
    return this.#isAwaited = true;
  }
}
