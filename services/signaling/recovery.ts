import { setSas } from "../../shared/bus/contract/forwarder.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import type { Association } from "./association.ts";
import type { Host } from "./host.ts";
import type { HeldSas } from "./sa_table.ts";

/** A hundred base exchanges a second leave the replica time for everything else. */
const PACE: Millis = 10;
/** On a slower machine they would pile up until they timed out. One that goes unanswered gives up its place in the end. */
const underWay = { most: 8, countsFor: 1000 } as const;

/** Associations are soft state: whatever a restart has parted from its keys gets a new base exchange. */
export class Recovery {
  readonly #host: Host;
  readonly #queue = new Set<Association>();
  readonly #dialledAt = new Map<Association, Millis>();
  #isPacing = false;

  constructor(host: Host) {
    this.#host = host;
  }

  /** A new forwarder has none of the SAs, and must never get their keys. True if it is new. */
  forwarderIs(instance: string): boolean {
    const host = this.#host;
    if (instance === host.forwarder) return false;
    host.forwarder = instance;
    for (const association of host.associations.values()) {
      if (association.live || association.sas.adopted) this.#queue.add(association);
      association.disconnect();
    }
    this.#work();
    return true;
  }

  /** SAs that the forwarder holds. Those of another replica are kept in use until they are replaced. */
  held(sas: HeldSas): void {
    const host = this.#host;
    const { local, peer, exchange, path } = sas;
    const known = host.find(sas);
    // A report can be older than the last exchange of the peer's former owner. The next one then takes its place.
    if (!host.context.owns(peer) || known?.session || known?.sas.hasAdopted(exchange)) return;
    const identity = host.identities.byHit(local);
    const isForeign = sas.outbound.length > 0 && !exchange.startsWith(host.epoch);
    const association = identity && isForeign ? host.open(identity, peer) : undefined;
    if (association) {
      association.sas.adopt(sas);
      association.lastPath = path ?? association.lastPath;
      this.#queue.add(association);
      this.#work();
    } else if (!known?.initiation && !known?.sas.adopted) {
      host.context.bus.send(setSas, { local, peer, forwarder: host.forwarder, exchange, inbound: [], outbound: [] });
    }
  }

  #work(): void {
    const [association] = this.#queue;
    if (this.#isPacing || !association) return;
    const now = this.#host.context.clock.now();
    for (const [earlier, at] of this.#dialledAt) {
      if (!earlier.initiation || now - at > underWay.countsFor) this.#dialledAt.delete(earlier);
    }
    if (this.#dialledAt.size < underWay.most) {
      this.#queue.delete(association);
      this.#dialledAt.set(association, now);
      if (!association.live && this.#host.find(association.key) === association) association.dial();
    }
    this.#isPacing = true;
    this.#host.context.clock.after(PACE, () => {
      this.#isPacing = false;
      this.#work();
    });
  }
}
