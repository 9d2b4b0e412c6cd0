import type { z } from "zod";
import { setClient } from "../../shared/bus/contract/signaling.ts";
import type { SharedTable } from "./shared_table.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { type Millis, minutes, Timers } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";

export const MAX_CLIENTS = 1_000_000;
const SWEEP_INTERVAL = minutes(1);

/**
 * What is stored for a client. Replicas share no clock, so it holds the lifetime that was left when it was stored.
 * A replica that starts later counts from then, until signaling has answered its hello.
 */
export const Registration = setClient.body.omit({ client: true });
export type Registration = z.output<typeof Registration>;

export interface Client extends Omit<Registration, "lifetime"> {
  readonly expires: Millis;
}

/** This replica's copy of the registrations, so that relaying a packet never waits for the store. */
export class Clients {
  readonly #context: Context;
  readonly #store: SharedTable<Registration>;
  readonly #byHit = new Map<Hit, Client>();
  readonly #timers: Timers<"sweep">;

  constructor(context: Context, store: SharedTable<Registration>) {
    this.#context = context;
    this.#store = store;
    this.#timers = new Timers(context.clock);
    store.watch((hit, registration) => this.#apply(hit, registration));
    context.bus.on(setClient, ({ client, ...registration }) => {
      const current = registration.types.length > 0 ? registration : undefined;
      if (this.#apply(client, current)) store.put(client, registration);
      else store.delete(client);
    });
  }

  /** A client whose registration holds, with those of its services that the configuration still gives it. */
  get(hit: Hit): Client | undefined {
    const client = this.#byHit.get(hit);
    const { clock, settings } = this.#context;
    if (!client || client.expires <= clock.now()) return undefined;
    if (!client.member && !PeerList.of(settings).admits(hit)) return undefined;
    if (settings.rendezvous.relay) return client;
    return settings.rendezvous.serve && client.types.includes("rendezvous")
      ? { ...client, types: ["rendezvous"] }
      : undefined;
  }

  /** Says whether the client is now registered. */
  #apply(hit: Hit, registration: Registration | undefined): boolean {
    this.#byHit.delete(hit);
    if (!registration) return false;
    if (this.#byHit.size === MAX_CLIENTS) {
      this.#context.counters.drop("too-many-clients");
      return false;
    }
    const { lifetime, ...rest } = registration;
    this.#byHit.set(hit, { ...rest, expires: this.#context.clock.now() + lifetime });
    if (!this.#timers.has("sweep")) this.#timers.set("sweep", SWEEP_INTERVAL, () => this.#sweep());
    return true;
  }

  /** Signaling ends registrations itself; this removes those that it lost in a crash. */
  #sweep(): void {
    const longAgo = this.#context.clock.now() - SWEEP_INTERVAL;
    for (const [hit, { expires }] of this.#byHit) {
      if (expires > longAgo) continue;
      this.#byHit.delete(hit);
      this.#store.delete(hit);
    }
    if (this.#byHit.size > 0) this.#timers.set("sweep", SWEEP_INTERVAL, () => this.#sweep());
  }
}
