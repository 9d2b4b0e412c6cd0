import { associationId } from "../../shared/bus/contract/association_key.ts";
import type { RegistrationView } from "../../shared/bus/contract/signaling.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";

/** How long peers wait to be told of a move while a server is asked for the new reflexive address (RFC 9028 §4.9). */
const ANSWER_WAIT: Millis = 300;

/** The servers that this host is registered with, by the id of the association with each. */
export class Servers {
  readonly #registrations = new Map<string, RegistrationView>();
  /** Until then, the reflexive addresses are about to change. */
  awaitedUntil: Millis = 0;

  /** Says whether this is news, or an answer that peers were waiting for. */
  update(view: RegistrationView): boolean {
    const id = associationId({ local: view.local, peer: view.server });
    const news = this.awaitedUntil > 0 || JSON.stringify(view) !== JSON.stringify(this.#registrations.get(id));
    if (view.types.length > 0) this.#registrations.set(id, view);
    else this.#registrations.delete(id);
    this.awaitedUntil = 0;
    return news;
  }

  await(now: Millis): void {
    this.awaitedUntil = now + ANSWER_WAIT;
  }

  get ids(): string[] {
    return [...this.#registrations.keys()];
  }

  has(id: string): boolean {
    return this.#registrations.has(id);
  }

  get reflexive(): Endpoint[] {
    return [...this.#registrations.values()].flatMap(({ reflexive }) => reflexive ?? []);
  }

  get dataRelays(): { id: string; relayed: Endpoint }[] {
    return [...this.#registrations].flatMap(([id, { types, relayed }]) =>
      relayed && types.includes("data-relay") ? { id, relayed } : []
    );
  }
}
