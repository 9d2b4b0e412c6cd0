import { associationId, type AssociationKey } from "../../shared/bus/contract/association_key.ts";
import { type Carrier, sendPacket } from "../../shared/bus/contract/forwarder.ts";
import type { Locator } from "../../shared/bus/contract/mobility.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import { Hearsay } from "../../shared/net/hearsay.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { TokenBucket } from "../../shared/runtime/token_bucket.ts";
import { Reader } from "../../shared/wire/bytes.ts";
import { appendParameters, MAX_PACKET_BYTES } from "../../shared/wire/packet.ts";
import { RELAY_TO } from "../../shared/wire/parameters/nat.ts";
import { Association } from "./association.ts";
import { Discoveries } from "./exchange/discovery.ts";
import { Offers } from "./exchange/offers.ts";
import { Identities, type Identity, type NamedKey } from "./identities.ts";
import { Notifier } from "./notify.ts";
import { Registrations } from "./registration/registrations.ts";
import { Registrar } from "./registration/registrar.ts";

export const MAX_ASSOCIATIONS = 20_000;

/** A replica that is slow doubts all of its peers at once, and must not get slower by it. */
const DOUBTS_PER_SECOND = 50;

const RELAY_TO_BYTES = 24;

export interface HostOptions {
  readonly identities: readonly NamedKey[];
  /** Where the R1 generation counter starts, so that it can rise across restarts. */
  readonly firstGeneration?: bigint;
  /** Is given each Diffie-Hellman secret, for the key log. */
  logSecret?(initiator: Hit, responder: Hit, kij: Uint8Array): void;
}

/** One way to hand a packet to the forwarder. Inside ESP the path may be left to it. */
export interface Way {
  readonly carrier: Carrier;
  readonly path?: Path;
}

/** What all associations of this replica share. */
export class Host {
  identities: Identities;
  /** The instance of the forwarder that holds the SAs. */
  forwarder = "";
  /** This host's own, as mobility last gave them. */
  locators: readonly Locator[] = [];
  /** The node is shutting down, and makes no new associations. */
  leaving = false;
  /** Starts the name of each exchange made since this replica last gained or lost peers. */
  epoch: string;
  readonly associations = new Map<string, Association>();
  readonly inboundSpis = new Set<number>();
  readonly doubts: TokenBucket = new TokenBucket(DOUBTS_PER_SECOND, DOUBTS_PER_SECOND);
  readonly hearsay: Hearsay;
  readonly offers: Offers;
  readonly notifier: Notifier;
  readonly discoveries: Discoveries;
  readonly registrar: Registrar;
  readonly registrations: Registrations;

  constructor(readonly context: Context, readonly options: HostOptions) {
    this.identities = new Identities(options.identities, context.settings);
    this.epoch = this.randomName();
    this.hearsay = new Hearsay(context);
    this.offers = new Offers(this);
    this.notifier = new Notifier(this);
    this.discoveries = new Discoveries(this);
    this.registrar = new Registrar(this);
    this.registrations = new Registrations(this);
  }

  get peers(): PeerList {
    return PeerList.of(this.context.settings);
  }

  readonly random = (length: number): Uint8Array => this.context.random(length);

  randomUint32(): number {
    return new Reader(this.random(4)).u32();
  }

  randomName(): string {
    return this.randomUint32().toString(16).padStart(8, "0");
  }

  find(key: AssociationKey): Association | undefined {
    return this.associations.get(associationId(key));
  }

  /** One for each local identity that has an association with the peer. */
  withPeer(peer: Hit): Association[] {
    return this.identities.all.flatMap(({ hit }) => this.find({ local: hit, peer }) ?? []);
  }

  /** Finds or makes an association. Undefined when the table is full or the node is leaving. */
  open(local: Identity, peer: Hit): Association | undefined {
    if (this.leaving) return undefined;
    const id = associationId({ local: local.hit, peer });
    if (!this.associations.has(id) && this.associations.size < MAX_ASSOCIATIONS) {
      this.associations.set(id, new Association(this, local, peer));
    }
    return this.associations.get(id);
  }

  /** How messages call a peer. */
  nameOf(peer: Hit): string {
    return this.peers.byHit(peer)?.name ?? peer;
  }

  send(packet: Uint8Array, { carrier, path }: Way, overdraft?: number): void {
    if (carrier === "clear" && path?.relayTo) {
      if (packet.length + RELAY_TO_BYTES > MAX_PACKET_BYTES) return this.context.counters.drop("too-large");
      packet = appendParameters(packet, [RELAY_TO.of(path.relayTo)]);
    }
    this.context.bus.send(sendPacket, { packet, carrier, path, overdraft });
  }
}
