import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { Hip } from "../../packet/headers.ts";
import { End, type Ends } from "../../memory/ends.ts";
import type { Environment } from "../environment.ts";
import type { Tables } from "../tables/tables.ts";
import { mix, readWords } from "../../memory/words.ts";

const I1 = 1;
/** Senders share this many buckets in each class, by a keyed hash. */
const SENDER_BUCKETS = 1024;

/**
 * Packets a second for each class, and for one sender within it. A second's worth may come at once. A known sender is a
 * listed or associated HIT at one address; a stranger, whose HITs cost nothing, is an address.
 */
export const hipRates = {
  knownI1: { all: 2000, each: 50 },
  known: { all: 20_000, each: 500 },
  strangerI1: { all: 1500, each: 750 },
  stranger: { all: 1500, each: 750 },
  relayKnown: { all: 8000, each: 4000 },
  relayStranger: { all: 8000, each: 4000 },
} as const;

class RateClass {
  readonly #all: TokenBucket;
  readonly #each = new Map<number, TokenBucket>();

  constructor(private readonly rates: { all: number; each: number }) {
    this.#all = new TokenBucket(rates.all, rates.all);
  }

  take(sender: number, now: number): boolean {
    const index = sender & SENDER_BUCKETS - 1;
    let own = this.#each.get(index);
    if (own === undefined) this.#each.set(index, own = new TokenBucket(this.rates.each, this.rates.each));
    return own.take(now) && this.#all.take(now);
  }
}

/** Bounds the HIP packets that reach the bus, in separate classes, so that a flood starves only its own kind. */
export class HipGate {
  readonly #classes = Object.fromEntries(
    Object.entries(hipRates).map(([name, rates]) => [name, new RateClass(rates)]),
  ) as Record<keyof typeof hipRates, RateClass>;
  readonly #insideEsp = new RateClass(hipRates.known);
  readonly #hits = new Int32Array(8);

  constructor(private readonly environment: Environment, private readonly tables: Tables) {}

  /** Returns the reason to drop the packet whose header is at `at`, if there is one. */
  refusal(ends: Ends, at: number): DropReason | undefined {
    const { tables, environment: { arena, clock } } = this;
    const hits = this.#hits;
    readWords(hits, 0, arena.view, at + Hip.SENDER, 8);
    const sender = tables.hash(hits, 0);
    const receiver = tables.hash(hits, 4);
    const address = tables.hash(ends, End.REMOTE);
    const isI1 = (arena.bytes[at + Hip.TYPE] & 0x7f) === I1;
    const classes = this.#classes;
    let admitted: boolean;
    if (!tables.locals.has(receiver) && (hits[4] | hits[5] | hits[6] | hits[7]) !== 0) {
      if (!tables.serves) return "hip-not-for-us";
      const known = tables.knows(sender) || tables.knows(receiver);
      admitted = (known ? classes.relayKnown : classes.relayStranger).take(address, clock.now());
    } else if (tables.knows(sender)) {
      admitted = (isI1 ? classes.knownI1 : classes.known).take(mix(sender, address), clock.now());
    } else admitted = (isI1 ? classes.strangerI1 : classes.stranger).take(address, clock.now());
    return admitted ? undefined : "hip-rate";
  }

  admitsInsideEsp(tag: number): boolean {
    return this.#insideEsp.take(tag, this.environment.clock.now());
  }
}
