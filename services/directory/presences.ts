import type { Hit } from "../../shared/net/hit.ts";
import { type Endpoint, sameEndpoint } from "../../shared/net/path.ts";
import { HERE_EVERY, type Presence, PRESENCES_PER_PAGE } from "../../shared/network/letters.ts";
import type { Clock, Millis } from "../../shared/runtime/clock.ts";

/** A member is offline once it has missed two of its calls. */
const OFFLINE_AFTER: Millis = 2.5 * HERE_EVERY;

/** Which members are in touch with this hub, as a numbered series of changes that the other hubs can follow. */
export class Presences {
  /** In the order of their numbers. */
  readonly #entries = new Map<Hit, Presence & { change: number; heardAt: Millis }>();
  #latest = 0;

  constructor(private readonly clock: Clock, private readonly changed: (presence: Presence) => void) {}

  isOnline(hit: Hit): boolean {
    return this.#entries.get(hit)?.online ?? false;
  }

  heard(hit: Hit, endpoint?: Endpoint): void {
    const entry = this.#entries.get(hit);
    const hasMoved = endpoint && !(entry?.endpoint && sameEndpoint(entry.endpoint, endpoint));
    if (entry?.online && !hasMoved) entry.heardAt = this.clock.now();
    else this.#set({ hit, online: true, endpoint });
  }

  left(hit: Hit): void {
    if (this.isOnline(hit)) this.#set({ hit, online: false });
  }

  /** Takes the silent for offline, and forgets those that every other hub has long heard of. */
  expire(): void {
    const now = this.clock.now();
    for (const { hit, online, heardAt } of [...this.#entries.values()]) {
      if (now - heardAt < OFFLINE_AFTER) continue;
      if (online) this.left(hit);
      else this.#entries.delete(hit);
    }
  }

  changesAfter(after: number): { page: Presence[]; after: number } {
    if (after >= this.#latest) return { page: [], after: this.#latest };
    const page = this.#entries.values().filter(({ change }) => change > after).take(PRESENCES_PER_PAGE).toArray();
    return { page, after: page.at(-1)?.change ?? this.#latest };
  }

  #set(presence: Presence): void {
    this.#entries.delete(presence.hit);
    this.#entries.set(presence.hit, { ...presence, change: ++this.#latest, heardAt: this.clock.now() });
    this.changed(presence);
  }
}
