import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { type Clock, seconds } from "../../../shared/runtime/clock.ts";

const MAX_GUESTS = 1024;
const STAY = seconds(15);

/** The hosts that a hub has let in for a moment, to join or to renew. */
export class Guests {
  readonly #present = new Set<string>();

  constructor(private readonly clock: Clock, private readonly timeIsUp: (key: AssociationKey) => void) {}

  has(key: AssociationKey): boolean {
    return this.#present.has(associationId(key));
  }

  /** False if there is no room. Coming again does not prolong a stay. */
  admit(key: AssociationKey): boolean {
    if (this.has(key)) return true;
    if (this.#present.size >= MAX_GUESTS) return false;
    this.#present.add(associationId(key));
    this.clock.after(STAY, () => {
      this.#present.delete(associationId(key));
      this.timeIsUp(key);
    });
    return true;
  }
}
