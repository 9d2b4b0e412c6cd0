import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import type { Locator } from "../../../shared/bus/contract/mobility.ts";
import { PeerList } from "../../../shared/config/peer_list.ts";
import { Hearsay } from "../../../shared/net/hearsay.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { ChachaSpeed } from "../../../shared/registry/esp_suites.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { Lateness } from "../../../shared/runtime/lateness.ts";
import { Reader } from "../../../shared/wire/bytes.ts";
import { appendParameters, MAX_PACKET_BYTES } from "../../../shared/wire/packet.ts";
import { RELAY_TO } from "../../../shared/wire/parameters/nat.ts";
import { Identities, type NamedKey } from "./identities.ts";
import { OtherExits } from "./other_exits.ts";
import { SpareKeys } from "./spare_keys.ts";
import type { Way } from "./way.ts";
import { WebSockets } from "./web_sockets.ts";

const RELAY_TO_BYTES = 24;

export interface ReplicaOptions {
  readonly identities: readonly NamedKey[];
  /** Where the R1 generation counter starts, so that it can rise across restarts. */
  readonly firstGeneration?: bigint;
  /** Is given each secret that keys are drawn from, for the key log. */
  logSecret?(initiator: Hit, responder: Hit, secret: Uint8Array, label: "KIJ" | "HYBRID"): void;
  /** Has the websocket service started, unless it runs. */
  needWebSockets?(): void;
}

/** One process of the signaling service: its identities, what it knows of the node, and its means to send. */
export class Replica {
  identities: Identities;
  /** The instance of the forwarder that holds the SAs. */
  forwarder = "";
  /** As that forwarder has found it. */
  chachaSpeed: ChachaSpeed = "usable";
  /** This host's own locators, as mobility last gave them. */
  locators: readonly Locator[] = [];
  /** The node is shutting down, and makes no new associations. */
  leaving = false;
  /** Starts the name of each exchange made since this replica last gained or lost peers. */
  epoch: string;
  /** The inbound SPIs of all associations, so that none is chosen twice. */
  readonly inboundSpis = new Set<number>();
  readonly hearsay: Hearsay;
  readonly webSockets: WebSockets;
  readonly lateness: Lateness;
  readonly otherExits: OtherExits;
  readonly spareKeys: SpareKeys;

  constructor(readonly context: Context, readonly options: ReplicaOptions) {
    this.identities = new Identities(options.identities, context.settings);
    this.epoch = this.randomName();
    this.hearsay = new Hearsay(context);
    this.webSockets = new WebSockets(context, options.needWebSockets);
    this.lateness = new Lateness(context.clock);
    this.otherExits = new OtherExits(context);
    this.spareKeys = new SpareKeys(context);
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

  /** The name of a peer for logs and errors. */
  nameOf(peer: Hit): string {
    return this.peers.byHit(peer)?.name ?? peer;
  }

  /** Hands a packet to the forwarder. With `overdraft` it is paid from the peer's credit. */
  send(packet: Uint8Array, { carrier, path }: Way, overdraft?: number): void {
    if (carrier === "clear" && path?.relayTo) {
      if (packet.length + RELAY_TO_BYTES > MAX_PACKET_BYTES) return this.context.counters.drop("too-large");
      packet = appendParameters(packet, [RELAY_TO.of(path.relayTo)]);
    }
    const { bus } = this.context;
    // A WebSocket is dialled on no peer's word, so it costs no credit.
    if (path && this.webSockets.whenOpen(path.remote, () => bus.send(sendPacket, { packet, carrier, path }))) return;
    bus.send(sendPacket, { packet, carrier, path, overdraft });
  }
}
