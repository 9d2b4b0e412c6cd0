import { type Hit, hitToBytes } from "../../shared/net/hit.ts";
import type { Lsi, LsiPool } from "../../shared/net/lsi.ts";

export const MAX_LSIS = 32_768;
/** Anyone can publish anyone's key, so a later name must not push out the first. */
const MAX_NAMES = 4;

export interface LsiEntry {
  readonly hit: Hit;
  readonly lsi: Lsi;
  /** The domain names under which the HIT was found, so that it can be located again after a restart. */
  readonly names: readonly string[];
}

/** A journal of entries that all replicas share. A later entry replaces any with the same HIT or the same LSI. */
export interface LsiJournal {
  /**
   * While no other replica writes: passes `change` the entries that this replica has not seen, and appends those that
   * it returns. `all` gives the whole table, for when the journal has grown long.
   */
  update(change: (unseen: LsiEntry[]) => LsiEntry[], all: () => Iterable<LsiEntry>): void;
  /** True only if an update would neither read nor repair anything. It costs much less than one. */
  isInStep?(): boolean;
}

/** HIT ↔ LSI. An assignment lasts until the table is full; then the one that was unused for longest is given away. */
export class LsiTable {
  readonly pool: LsiPool;
  readonly capacity: number;
  readonly #journal: LsiJournal;
  readonly #inUse: (hit: Hit) => boolean;
  /** The entries in the order of their last use, the oldest first. */
  readonly #byHit = new Map<Hit, LsiEntry>();
  readonly #byLsi = new Map<Lsi, LsiEntry>();

  /** A HIT that is `inUse` never loses its LSI. */
  constructor(pool: LsiPool, journal: LsiJournal, inUse: (hit: Hit) => boolean) {
    this.pool = pool;
    this.capacity = Math.min(MAX_LSIS, pool.size);
    this.#journal = journal;
    this.#inUse = inUse;
    this.catchUp();
  }

  /** Reads what other replicas have assigned. */
  catchUp(): void {
    if (!this.#journal.isInStep?.()) this.#update(() => []);
  }

  entries(): MapIterator<LsiEntry> {
    return this.#byHit.values();
  }

  byHit(hit: Hit): LsiEntry | undefined {
    return this.#byHit.get(hit);
  }

  byLsi(lsi: Lsi): LsiEntry | undefined {
    return this.#byLsi.get(lsi);
  }

  /** The entries of these HITs, made where there are none. A HIT is left out if every LSI is in use. */
  assign(hits: readonly Hit[], name?: string): LsiEntry[] {
    this.#update(() => hits.flatMap((hit) => this.#assignOne(hit, name) ?? []));
    return hits.flatMap((hit) => this.#byHit.get(hit) ?? []);
  }

  #update(change: () => LsiEntry[]): void {
    this.#journal.update((unseen) => {
      for (const entry of unseen) if (this.pool.contains(entry.lsi)) this.#put(entry);
      return change();
    }, () => this.entries());
  }

  /** Returns the entry if it is new or has changed. */
  #assignOne(hit: Hit, name?: string): LsiEntry | undefined {
    const known = this.#byHit.get(hit);
    const names = known?.names ?? [];
    if (known && (name === undefined || names.includes(name))) return void this.#put(known);
    const lsi = known?.lsi ?? this.#freeLsi(hit);
    if (!lsi) return undefined;
    const kept = names.length < MAX_NAMES ? names : names.toSpliced(1, 1);
    return this.#put({ hit, lsi, names: name === undefined ? [] : [...kept, name] });
  }

  /** The search starts where the HIT's hash points, so a HIT mostly gets the same LSI even if the journal is lost. */
  #freeLsi(hit: Hit): Lsi | undefined {
    if (this.#byHit.size >= this.capacity) return this.#leastUsed()?.lsi;
    for (let index = new DataView(hitToBytes(hit).buffer).getUint32(12);; index++) {
      const lsi = this.pool.at(index);
      if (!this.#byLsi.has(lsi)) return lsi;
    }
  }

  #leastUsed(): LsiEntry | undefined {
    for (const entry of this.#byHit.values().take(this.#byHit.size)) {
      if (!this.#inUse(entry.hit)) return entry;
      this.#put(entry);
    }
  }

  #put(entry: LsiEntry): LsiEntry {
    for (const old of [this.#byHit.get(entry.hit), this.#byLsi.get(entry.lsi)]) {
      if (!old) continue;
      this.#byHit.delete(old.hit);
      this.#byLsi.delete(old.lsi);
    }
    this.#byHit.set(entry.hit, entry);
    this.#byLsi.set(entry.lsi, entry);
    return entry;
  }
}
