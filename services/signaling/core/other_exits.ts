import { exitsFound, findExits } from "../../../shared/bus/contract/mobility.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import { isStandIn } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";

const MAX_ADDRESSES = 256;
/** Routes change, so an answer is renewed while it is in use, and is not used for long. */
const answers = { renewedAfter: seconds(1), holdFor: seconds(5) };

type Exits = readonly Pick<Path, "local" | "ifindex">[];

/** The uplink that the routes choose may be dead, so a packet that stays unanswered leaves by the others too. */
export class OtherExits {
  readonly #known = new Map<IpAddress, { askedAt: Millis; exits: Exits }>();

  constructor(private readonly context: Context) {
    context.bus.on(exitsFound, ({ address, exits }) => {
      const entry = this.#known.get(address);
      if (entry) entry.exits = exits;
    });
  }

  /** A path that leaves its source to the routes, by each other uplink. The first call for an address only asks mobility. */
  of(path: Path): Path[] {
    if (path.local || isStandIn(path.remote)) return [];
    const { address } = path.remote;
    const now = this.context.clock.now();
    const { askedAt = -Infinity, exits: last = [] } = this.#known.get(address) ?? {};
    const exits = now < askedAt + answers.holdFor ? last : [];
    if (now >= askedAt + answers.renewedAfter) {
      this.#known.delete(address);
      if (this.#known.size === MAX_ADDRESSES) this.#known.delete(this.#known.keys().next().value!);
      this.#known.set(address, { askedAt: now, exits });
      this.context.bus.send(findExits, { address });
    }
    return exits.map((exit) => ({ ...path, ...exit }));
  }
}
