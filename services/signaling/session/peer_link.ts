import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { type HostIdentity, parseHostIdentity } from "../../../shared/crypto/identity.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Path } from "../../../shared/net/path.ts";
import type { Dialect } from "../../../shared/registry/dialects.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { appendMac, verifyMac } from "../../../shared/wire/mac.ts";
import { appendParameters, type Packet, type PacketType, type TlvList } from "../../../shared/wire/packet.ts";
import { HIP_MAC, HIP_SIGNATURE } from "../../../shared/wire/parameters/base.ts";
import { KEM_CIPHERTEXT, KEM_KEY } from "../../../shared/wire/parameters/extensions.ts";
import { appendSignature, verifySignature } from "../../../shared/wire/signature.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { buildNotify } from "../core/build_notify.ts";
import type { Identity } from "../core/identities.ts";
import { type Policy, policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import type { Terms } from "../core/terms.ts";
import { buildWithAnnex } from "./annex.ts";
import { keep, type Kept, NO_BYTES, recall } from "./kept.ts";
import { Routes, type Whereabouts } from "./routes.ts";
import type { SessionKeys } from "./session_keys.ts";

/** Answers a second to packets that have been seen before, and may be replays (RFC 7401 §6.12.1). */
const REPEATS_PER_SECOND = 20;

/** Ends the name of a hybrid exchange. The name is all that a replica learns of SAs that an earlier one made. */
const HYBRID_MARK = "h";

export const isHybridExchange = (exchange: string): boolean => exchange.endsWith(HYBRID_MARK);

function placeOf({ type }: Tlv): "parameters" | "annex" | "unsigned" {
  if (type === KEM_KEY.type || type === KEM_CIPHERTEXT.type) return "annex";
  return type > HIP_SIGNATURE.type ? "unsigned" : "parameters";
}

/** The two ends of an association. */
export interface Ends extends Whereabouts {
  readonly local: Identity;
  readonly peer: Hit;
  /** The peer's name, for logs. */
  readonly name: string;
}

/** All that a base exchange has settled. */
export interface Exchanged {
  readonly keys: SessionKeys;
  readonly terms: Terms;
  readonly peerIdentity: HostIdentity;
  readonly path: Path;
  readonly relayed: boolean;
}

/** What every part of a session stands on: who the two hosts are, and the means to seal, verify and send packets. */
export class PeerLink {
  /** Names the base exchange in messages on the bus. */
  readonly exchange: string;
  readonly keys: SessionKeys;
  readonly terms: Terms;
  readonly dialect: Dialect;
  readonly routes: Routes;
  readonly #ends: Ends;
  readonly #peerKey: Kept;
  readonly #peerAlgorithm: number;
  readonly #repeats = new TokenBucket(REPEATS_PER_SECOND, REPEATS_PER_SECOND);

  constructor(readonly replica: Replica, ends: Ends, exchanged: Exchanged) {
    const { keys, terms, peerIdentity } = exchanged;
    this.#ends = ends;
    this.exchange = replica.epoch + replica.randomName() + (keys.isHybrid ? HYBRID_MARK : "");
    this.keys = keys;
    // The peer's public value is a view of the whole packet, which is not to be kept alive.
    this.terms = { ...terms, dh: { group: terms.dh.group, value: NO_BYTES } };
    this.#peerKey = keep(peerIdentity.bytes);
    this.#peerAlgorithm = peerIdentity.algorithm;
    this.dialect = replica.peers.dialect(ends.peer);
    this.routes = new Routes(replica, ends, terms, exchanged);
  }

  get context(): Context {
    return this.replica.context;
  }

  get local(): Identity {
    return this.#ends.local;
  }

  get peer(): Hit {
    return this.#ends.peer;
  }

  get name(): string {
    return this.#ends.name;
  }

  get key(): AssociationKey {
    return { local: this.local.hit, peer: this.peer };
  }

  /** Names the session in messages to mobility. */
  get id(): AssociationKey & { exchange: string } {
    return { ...this.key, exchange: this.exchange };
  }

  /** What the settings in force allow with the peer. */
  get policy(): Policy {
    return policyFor(this.context.settings, this.local.version, this.peer);
  }

  get peerIdentity(): HostIdentity {
    return parseHostIdentity(this.local.version, { algorithm: this.#peerAlgorithm, bytes: recall(this.#peerKey) });
  }

  get usesIce(): boolean {
    return this.terms.icePacing !== undefined;
  }

  /** Locators travel inside ENCRYPTED whenever their packet is in the clear (RFC 9028 §4.3, RFC 6261 §6). */
  get hidesLocators(): boolean {
    return this.usesIce || this.routes.mode !== "default";
  }

  /** A packet with HIP_MAC and HIP_SIGNATURE. Parameters whose types come after those are left unsigned. */
  seal(type: PacketType, parameters: TlvList): Uint8Array {
    return this.sealWithPieces(type, parameters)[0];
  }

  /** The same, after the pieces that an ML-KEM key or ciphertext among the parameters needs. */
  sealWithPieces(type: PacketType, all: TlvList): Uint8Array[] {
    const { local, peer, keys } = this;
    const { parameters = [], annex = [], unsigned = [] } = Object.groupBy(all.filter((tlv) => !!tlv), placeOf);
    return buildWithAnnex(this, {
      header: { type, version: local.version, sender: local.hit, receiver: peer },
      parameters,
      annex,
      seal: (packet) =>
        appendParameters(appendSignature(appendMac(packet, HIP_MAC, keys.hip("outbound").integrity), local), unsigned),
    });
  }

  hasMac(packet: Packet): boolean {
    return verifyMac(packet, HIP_MAC, this.keys.hip("inbound").integrity);
  }

  hasSignature(packet: Packet): boolean {
    return verifySignature(packet, this.peerIdentity);
  }

  /** Whether a packet that has been seen before may be answered now. */
  mayRepeat(): boolean {
    return this.#repeats.take(this.context.clock.now());
  }

  notify(name: NotifyName, data?: Uint8Array): void {
    this.routes.send(buildNotify(this.local, this.peer, name, data), this.routes.ways(0));
  }
}
