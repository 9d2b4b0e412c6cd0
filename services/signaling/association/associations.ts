import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import type { Identity } from "../core/identities.ts";
import type { Replica } from "../core/replica.ts";
import { Association, type AssociationHooks, type AssociationOwner } from "./association.ts";
import { ServerChecks } from "./server_checks.ts";
import { Sightings } from "./sightings.ts";

const MAX_ASSOCIATIONS = 20_000;

/** A replica that is slow doubts all of its peers at once, and must not get slower by it. */
const DOUBTS_PER_SECOND = 50;

/** The table of a replica's associations, by local and peer HIT. */
export class Associations implements AssociationOwner {
  readonly serverChecks: ServerChecks;
  readonly sightings: Sightings;
  readonly #replica: Replica;
  readonly #hooks: () => AssociationHooks;
  readonly #byId = new Map<string, Association>();
  readonly #doubts = new TokenBucket(DOUBTS_PER_SECOND, DOUBTS_PER_SECOND);

  /** The hooks are asked for when they are needed, since what implements them is made with this table. */
  constructor(replica: Replica, hooks: () => AssociationHooks) {
    this.#replica = replica;
    this.#hooks = hooks;
    this.serverChecks = new ServerChecks(replica);
    this.sightings = new Sightings(replica);
  }

  get hooks(): AssociationHooks {
    return this.#hooks();
  }

  [Symbol.iterator](): Iterator<Association> {
    return this.#byId.values();
  }

  find(key: AssociationKey): Association | undefined {
    return this.#byId.get(associationId(key));
  }

  /** The association of each local identity that has one with the peer. */
  withPeer(peer: Hit): Association[] {
    return this.#replica.identities.all.flatMap(({ hit }) => this.find({ local: hit, peer }) ?? []);
  }

  /** Finds or makes an association. Undefined when the table is full or the node is leaving. */
  open(local: Identity, peer: Hit): Association | undefined {
    if (this.#replica.leaving) return undefined;
    const id = associationId({ local: local.hit, peer });
    if (!this.#byId.has(id) && this.#byId.size < MAX_ASSOCIATIONS) {
      this.#byId.set(id, new Association(this.#replica, this, local, peer));
    }
    return this.#byId.get(id);
  }

  remove(key: AssociationKey): void {
    this.#byId.delete(associationId(key));
    this.sightings.associationEnded(key.peer);
  }

  mayActOnDoubt(): boolean {
    return this.#doubts.take(this.#replica.context.clock.now());
  }
}
