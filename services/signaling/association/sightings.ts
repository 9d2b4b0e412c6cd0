import type { Hit } from "../../../shared/net/hit.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Replica } from "../core/replica.ts";

/** When each peer was last heard from. It is kept while there is an association, and beyond that for a listed peer. */
export class Sightings {
  readonly #heardAt = new Map<Hit, Millis>();

  constructor(private readonly replica: Replica) {}

  get all(): { hit: Hit; secondsAgo: number }[] {
    const now = this.replica.context.clock.now();
    return [...this.#heardAt].map(([hit, at]) => ({ hit, secondsAgo: (now - at) / 1000 }));
  }

  heard(peer: Hit): void {
    this.#heardAt.set(peer, this.replica.context.clock.now());
  }

  associationEnded(peer: Hit): void {
    if (!this.replica.peers.byHit(peer)) this.#heardAt.delete(peer);
  }
}
