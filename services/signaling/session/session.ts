import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { Carrier } from "../../../shared/bus/contract/forwarder.ts";
import type { AssociationView } from "../../../shared/bus/contract/signaling.ts";
import { type HostIdentity, parseHostIdentity } from "../../../shared/crypto/identity.ts";
import { type Path, PLAIN_IP } from "../../../shared/net/path.ts";
import type { Dialect } from "../../../shared/registry/dialects.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import { type Millis, seconds, Timers } from "../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { appendMac, verifyMac } from "../../../shared/wire/mac.ts";
import {
  appendParameters,
  buildPacket,
  type Packet,
  type PacketType,
  type TlvList,
} from "../../../shared/wire/packet.ts";
import { HIP_MAC, HIP_SIGNATURE } from "../../../shared/wire/parameters/base.ts";
import type { LocatorSet } from "../../../shared/wire/parameters/locator_set.ts";
import { appendSignature, verifySignature } from "../../../shared/wire/signature.ts";
import type { Association } from "../association.ts";
import type { Terms } from "../exchange/choose_terms.ts";
import { distinct } from "../exchange/destinations.ts";
import type { Host, Way } from "../host.ts";
import { buildNotify } from "../notify.ts";
import type { Service } from "../registration/reg_types.ts";
import { Closing } from "./closing.ts";
import { keep, type Kept, NO_BYTES, recall } from "./kept.ts";
import { Locators } from "./locators.ts";
import { PathChecks } from "./path_checks.ts";
import { Rekeying } from "./rekeying.ts";
import { SaPairs } from "./sa_pairs.ts";
import type { SessionKeys } from "./session_keys.ts";
import { Transport } from "./transport.ts";
import { UpdateChannel } from "./update_channel.ts";
import { Upkeep } from "./upkeep.ts";
import { VerifiedAddresses } from "./verified_addresses.ts";

/** Exchange Complete: longer than the initiator goes on sending I2 (RFC 7401 §4.4.1). */
const EXCHANGE_COMPLETE = seconds(5);
/** Answers a second to packets that have been seen before, and may be replays (RFC 7401 §6.12.1). */
const REPEATS_PER_SECOND = 20;
/** A retransmission also goes through the peer's servers from this attempt on (RFC 8046 §3.2.3). */
export const SERVER_ATTEMPT = 2;

export type SessionTimer = "complete" | "negotiation" | "relay" | "close" | "fallback";

interface Exchanged {
  readonly keys: SessionKeys;
  readonly terms: Terms;
  readonly peerIdentity: HostIdentity;
  readonly path: Path;
  readonly relayed: boolean;
}

/** What one base exchange made: states R2-SENT, ESTABLISHED, CLOSING and CLOSED. Its parts do the work. */
export class Session {
  state: "R2-SENT" | "ESTABLISHED" | "CLOSING" | "CLOSED";
  /** The forwarder is to hold its SAs. */
  hasSas = true;
  startedAt: Millis;
  /** The responder's last packet, for an I2 that comes again. */
  r2?: Kept;
  /** What this host has registered for on this session, and what the peer has. */
  readonly services: { used?: Service; given?: Service } = {};
  /** The paths that carry data now. None while only a relay is known. */
  paths: readonly Path[];
  readonly host: Host;
  readonly exchange: string;
  readonly keys: SessionKeys;
  readonly terms: Terms;
  readonly dialect: Dialect;
  /** The path of the base exchange, and that again unless it led through a relay. */
  readonly controlPath: Path;
  readonly exchangePath?: Path;
  readonly timers: Timers<SessionTimer>;
  readonly updates: UpdateChannel = new UpdateChannel(this);
  readonly pairs: SaPairs = new SaPairs(this);
  readonly rekeying: Rekeying = new Rekeying(this);
  readonly locators: Locators = new Locators(this);
  readonly checks: PathChecks = new PathChecks(this);
  readonly closing: Closing = new Closing(this);
  readonly upkeep: Upkeep = new Upkeep(this);
  readonly transport: Transport;
  readonly verified: VerifiedAddresses;
  readonly #peerKey: Kept;
  readonly #peerAlgorithm: number;
  readonly #repeats = new TokenBucket(REPEATS_PER_SECOND, REPEATS_PER_SECOND);

  constructor(readonly association: Association, { keys, terms, peerIdentity, path, relayed }: Exchanged) {
    const host = this.host = association.host;
    this.state = keys.initiator ? "ESTABLISHED" : "R2-SENT";
    this.exchange = host.epoch + host.randomName();
    this.keys = keys;
    // The peer's public value is a view of the whole packet, which is not to be kept alive.
    this.terms = { ...terms, dh: { group: terms.dh.group, value: NO_BYTES } };
    this.#peerKey = keep(peerIdentity.bytes);
    this.#peerAlgorithm = peerIdentity.algorithm;
    this.dialect = association.policy.dialect;
    this.controlPath = path;
    this.verified = new VerifiedAddresses(path, terms.icePacing !== undefined);
    this.exchangePath = relayed ? undefined : path;
    this.paths = relayed ? [] : [path];
    this.startedAt = host.context.clock.now();
    this.timers = new Timers(host.context.clock);
    this.transport = new Transport(this);
  }

  get isOpen(): boolean {
    return this.state === "R2-SENT" || this.state === "ESTABLISHED";
  }

  get peerIdentity(): HostIdentity {
    const hostId = { algorithm: this.#peerAlgorithm, bytes: recall(this.#peerKey) };
    return parseHostIdentity(this.association.local.version, hostId);
  }

  get path(): Path | undefined {
    return this.paths.at(0);
  }

  /** Names this session in messages to mobility. */
  get id(): AssociationKey & { exchange: string } {
    return { ...this.association.key, exchange: this.exchange };
  }

  /** Locators travel inside ENCRYPTED whenever their packet is in the clear (RFC 9028 §4.3, RFC 6261 §6). */
  get hidesLocators(): boolean {
    return this.terms.icePacing !== undefined || this.transport.mode !== "default";
  }

  /** The exchange is done, and the association has taken this session. */
  start({ roundTrip, locators }: { roundTrip: Millis; locators?: LocatorSet }): void {
    const { association } = this;
    this.startedAt = this.host.context.clock.now();
    this.updates.measured(roundTrip);
    association.publish();
    if (locators) this.locators.received(locators);
    if (!this.keys.initiator) {
      this.timers.set("complete", EXCHANGE_COMPLETE, () => this.confirm());
      association.locateSoon();
    }
    this.upkeep.start();
    this.transport.start();
    this.host.registrar.established(this);
  }

  /** The initiator has shown that it has R2, or has had the time to say otherwise. */
  confirm(): void {
    if (this.state !== "R2-SENT") return;
    this.timers.cancel("complete");
    this.state = "ESTABLISHED";
    this.association.publish();
  }

  /** Mobility has chosen paths. `verified` is the first of them that the peer is known to be at. */
  usePaths(paths: readonly Path[], verified?: Path): void {
    this.paths = paths;
    if (!verified) return;
    this.association.lastPath = verified;
    this.host.registrar.clientMoved(this, verified);
  }

  /** The ways to the peer that do not depend on knowing where it is. */
  serverPaths(): Path[] {
    const relay = this.exchangePath ? [] : [{ remote: this.controlPath.remote, relayTo: this.controlPath.relayTo }];
    const isUdp = ({ remote }: Path): boolean => remote.port !== PLAIN_IP;
    const servers = this.association.servers.filter((path) => isUdp(path) === isUdp(this.controlPath));
    return distinct([...this.locators.relayPaths(), ...relay, ...servers.slice(0, 4)]);
  }

  /** Where a packet goes on its `attempt`th transmission, from 0. The longer it is unanswered, the more ways. */
  ways(attempt: number, carrier: Carrier = this.transport.carrier): Way[] {
    if (carrier === "tcp") return [{ carrier }];
    const direct = distinct([this.path, ...attempt > 0 ? this.locators.announcingOn : []]);
    if (carrier === "esp") return direct.length > 0 ? direct.map((path) => ({ carrier, path })) : [{ carrier }];
    const servers = attempt >= SERVER_ATTEMPT || direct.length === 0 ? this.serverPaths() : [];
    const paths = distinct([...direct, ...servers]);
    return (paths.length > 0 ? paths : [this.association.lastPath]).map((path) => ({ carrier, path }));
  }

  /** A packet with HIP_MAC and HIP_SIGNATURE. Parameters whose types come after those are left unsigned. */
  seal(type: PacketType, parameters: TlvList): Uint8Array {
    const { local, peer } = this.association;
    const isUnsigned = (tlv: TlvList[number]): boolean => !!tlv && tlv.type > HIP_SIGNATURE.type;
    const header = { type, version: local.version, sender: local.hit, receiver: peer };
    const packet = buildPacket(header, parameters.filter((tlv) => !isUnsigned(tlv)));
    const signed = appendSignature(appendMac(packet, HIP_MAC, this.keys.hip("outbound").integrity), local);
    return appendParameters(signed, parameters.filter(isUnsigned));
  }

  hasMac(packet: Packet): boolean {
    return verifyMac(packet, HIP_MAC, this.keys.hip("inbound").integrity);
  }

  hasSignature(packet: Packet): boolean {
    return verifySignature(packet, this.peerIdentity);
  }

  mayRepeat(): boolean {
    return this.#repeats.take(this.host.context.clock.now());
  }

  send(packet: Uint8Array, ways: readonly Way[]): void {
    for (const { carrier, path } of ways) {
      this.host.send(packet, { carrier, path }, this.verified.overdraftFor(path, this.association.servers));
    }
  }

  notify(name: NotifyName, data?: Uint8Array): void {
    this.send(buildNotify(this.association.local, this.association.peer, name, data), this.ways(0));
  }

  view(): AssociationView["session"] {
    return {
      exchange: this.exchange,
      initiator: this.keys.initiator,
      path: this.exchangePath,
      icePacing: this.terms.icePacing,
      pairs: this.pairs.view(),
      announced: this.locators.inExchange,
      dhGroup: this.terms.dh.group,
      espSuite: this.terms.espSuite,
      signalingMode: this.transport.mode,
      rekeys: this.rekeying.count,
    };
  }

  /** Stops all that an open session does by itself. */
  quiesce(): void {
    this.timers.cancelAll();
    this.upkeep.stop();
    this.updates.cancelAll();
    this.rekeying.abandon();
    this.checks.withdrawPermissions();
  }

  dispose(): void {
    this.quiesce();
    this.transport.stop();
    this.closing.settle(false);
    this.state = "CLOSED";
    this.hasSas = false;
  }
}
