import { generateKemKey, type KemKey } from "../../../shared/crypto/hybrid.ts";
import { seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { type DhKey, generateDhKey } from "./diffie_hellman.ts";
import type { Policy } from "./policy.ts";

const KEPT_FOR = seconds(1);

/** The keys of one I2, made while an I1 and its R1 are under way. Each is handed out once, or soon dropped. */
export class SpareKeys {
  readonly #random: Context["random"];
  readonly #timers: Timers<"make" | "drop">;
  #dh?: DhKey;
  #kem?: KemKey;

  constructor(context: Pick<Context, "clock" | "random">) {
    this.#random = (length) => context.random(length);
    this.#timers = new Timers(context.clock);
  }

  /** An I1 is about to leave. It goes first, since the bus sends when the present handler returns. */
  prepare({ dhGroups: [group], kems }: Pick<Policy, "dhGroups" | "kems">): void {
    this.#timers.set("make", 0, () => {
      if (this.#dh || this.#kem) return;
      this.#dh = generateDhKey(group, this.#random);
      this.#kem = kems.length > 0 ? generateKemKey(this.#random) : undefined;
      this.#timers.set("drop", KEPT_FOR, () => this.#dh = this.#kem = undefined);
    });
  }

  takeDh(group: number): DhKey {
    const spare = this.#dh;
    this.#dh = undefined;
    return spare?.group === group ? spare : generateDhKey(group, this.#random);
  }

  takeKem(): KemKey {
    const spare = this.#kem;
    this.#kem = undefined;
    return spare ?? generateKemKey(this.#random);
  }
}
