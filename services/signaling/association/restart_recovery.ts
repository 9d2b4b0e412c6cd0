import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import { policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { isHybridExchange } from "../session/peer_link.ts";
import type { Association } from "./association.ts";
import type { Associations } from "./associations.ts";
import type { HeldSas } from "./sa_table.ts";

/** A hundred base exchanges a second leave the replica time for everything else. */
const PACE: Millis = 10;
/** On a slower machine they would pile up until they timed out. One that goes unanswered gives up its place in the end. */
const underWay = { most: 8, countsFor: 1000 } as const;

/** Associations are soft state: whatever a restart has parted from its keys gets a new base exchange. */
export class RestartRecovery {
  readonly #replica: Replica;
  readonly #associations: Associations;
  readonly #queue = new Set<Association>();
  readonly #dialledAt = new Map<Association, Millis>();
  #isPacing = false;

  constructor(replica: Replica, associations: Associations) {
    this.#replica = replica;
    this.#associations = associations;
  }

  /** A new forwarder has none of the SAs, and must never get their keys. True if it is new. */
  forwarderIs(instance: string): boolean {
    const replica = this.#replica;
    if (instance === replica.forwarder) return false;
    replica.forwarder = instance;
    for (const association of this.#associations) {
      if (association.live || association.sas.adopted) this.#queue.add(association);
      association.disconnect();
    }
    this.#work();
    return true;
  }

  /** SAs that the forwarder holds. Those of another replica are kept in use until they are replaced. */
  held(sas: HeldSas): void {
    const replica = this.#replica;
    const { local, peer, exchange, path } = sas;
    const known = this.#associations.find(sas);
    // A report can be older than the last exchange of the peer's former owner. The next one then takes its place.
    if (!replica.context.owns(peer) || known?.session || known?.sas.hasAdopted(exchange)) return;
    const identity = replica.identities.byHit(local);
    const isForeign = sas.outbound.length > 0 && !exchange.startsWith(replica.epoch);
    const isAllowed = identity &&
      (isHybridExchange(exchange) ||
        policyFor(replica.context.settings, identity.version, peer).postQuantum !== "require");
    const association = isAllowed && isForeign ? this.#associations.open(identity, peer) : undefined;
    // An exchange under way sets the SAs itself, but not one that is refused, as a call to a classical server is.
    const isLeftToExchange = known?.initiation && (isAllowed || !isForeign);
    if (association) {
      association.sas.adopt(sas);
      association.dialled ||= !!sas.dialled;
      association.rights = sas.rights;
      association.lastPath = path ?? association.lastPath;
      this.#queue.add(association);
      this.#work();
    } else if (!isLeftToExchange && !known?.sas.adopted) {
      replica.context.bus.send(setSas, {
        local,
        peer,
        forwarder: replica.forwarder,
        exchange,
        inbound: [],
        outbound: [],
      });
    }
  }

  #work(): void {
    const [association] = this.#queue;
    if (this.#isPacing || !association) return;
    const now = this.#replica.context.clock.now();
    for (const [earlier, at] of this.#dialledAt) {
      if (!earlier.initiation || now - at > underWay.countsFor) this.#dialledAt.delete(earlier);
    }
    if (this.#dialledAt.size < underWay.most) {
      this.#queue.delete(association);
      this.#dialledAt.set(association, now);
      if (!association.live && this.#associations.find(association.key) === association) association.dial();
    }
    this.#isPacing = true;
    this.#replica.context.clock.after(PACE, () => {
      this.#isPacing = false;
      this.#work();
    });
  }
}
