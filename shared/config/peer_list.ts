import type { Hit } from "../net/hit.ts";
import { type Dialect, dialects } from "../registry/dialects.ts";
import type { PeerSettings } from "./sections/peers.ts";
import type { Settings } from "./settings.ts";

/** Answers who a HIT is under one set of settings, in constant time. */
export class PeerList {
  static readonly #made = new WeakMap<Settings, PeerList>();

  readonly #byHit: Map<Hit, PeerSettings>;
  readonly #byName: Map<string, PeerSettings>;
  readonly #allowed: Set<string>;

  private constructor({ peers, access }: Settings) {
    this.#byHit = new Map(peers.map((peer) => [peer.hit, peer]));
    this.#byName = new Map(peers.map((peer) => [peer.name, peer]));
    this.#allowed = new Set(access.allow);
  }

  static of(settings: Settings): PeerList {
    let list = PeerList.#made.get(settings);
    if (!list) PeerList.#made.set(settings, list = new PeerList(settings));
    return list;
  }

  byHit(hit: Hit): PeerSettings | undefined {
    return this.#byHit.get(hit);
  }

  byName(name: string): PeerSettings | undefined {
    return this.#byName.get(name);
  }

  /** The configuration spells this HIT out, as a peer or under `access.allow`. */
  names(hit: Hit): boolean {
    return this.#byHit.has(hit) || this.#allowed.has(hit);
  }

  /** It may connect to this host. */
  admits(hit: Hit): boolean {
    return this.names(hit) || this.#allowed.has("any");
  }

  dialect(hit: Hit): Dialect {
    return dialects[this.#byHit.get(hit)?.dialect ?? "rfc"];
  }
}
