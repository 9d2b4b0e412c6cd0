import type { AssociationView } from "../../../shared/bus/contract/signaling.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Endpoint, Path } from "../../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { LocatorSet } from "../../../shared/wire/parameters/locator_set.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import { onTick } from "../core/on_tick.ts";
import type { Outcome } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import { Closing, type ClosingOwner } from "./closing.ts";
import type { Kept } from "./kept.ts";
import { Locators, type LocatorsOwner } from "./locators.ts";
import { PathChecks } from "./path_checks.ts";
import { type Ends, type Exchanged, PeerLink } from "./peer_link.ts";
import { Rekeying, type RekeyingOwner } from "./rekeying.ts";
import { RelayPermissions } from "./relay_permissions.ts";
import type { Reply } from "./reply.ts";
import { SaPairs, type SaPairsOwner } from "./sa_pairs.ts";
import { Transport, type TransportOwner } from "./transport.ts";
import { UpdateChannel, type UpdateChannelOwner } from "./update_channel.ts";
import { Upkeep, type UpkeepOwner } from "./upkeep.ts";

/** Exchange Complete: longer than the initiator usually goes on sending I2 (RFC 7401 §4.4.1). */
const EXCHANGE_COMPLETE = seconds(5);
/** An initiator whose R1 was long in coming takes this host for slow, and repeats its I2 for this much longer. */
const LATE_I2S = seconds(10);

/** What a session needs of the association that it belongs to. */
export interface SessionOwner extends Ends, UpdateChannelOwner {
  readonly sas: SaPairsOwner & {
    /** Makes the forwarder's SAs equal to the association's. */
    install(): void;
    /** The same, without the SAs of earlier sessions. */
    clear(): void;
  };
  /** Tells other services that the association's state has changed. */
  publish(): void;
  /** The same, but a new association's first packets may go before the other services are woken. */
  publishAfterFirstPackets(): void;
  report(problem: string): void;
  /** A new and authentic UPDATE has come. */
  confirmAlive(): void;
  dial(): void;
  replaceSession(done: (ok: boolean) => void): void;
  sessionClosing(session: Session): void;
  disconnect(): void;
}

/** Where an extension, as registration is, takes part in a session. */
export interface SessionHooks {
  /** This host's Control Relays. */
  readonly relays: readonly Endpoint[];
  hasRegistration(peer: Hit): boolean;
  /** Why a new UPDATE must be dropped before it changes anything. */
  checkUpdate(session: Session, update: Parameters): Outcome;
  /** Acts on a new UPDATE, and adds to its reply. */
  answerUpdate(session: Session, reply: Reply): void;
  /** More parameters for each packet that acknowledges the UPDATE. */
  acknowledgeUpdate(session: Session, update: Parameters, path: Path): Tlv[];
  /** Reads any authentic UPDATE, also one that only acknowledges. */
  readUpdate(session: Session, update: Parameters): void;
}

/** What one base exchange made: states R2-SENT, ESTABLISHED, CLOSING and CLOSED. It joins the parts that do the work. */
export class Session implements TransportOwner, RekeyingOwner, LocatorsOwner, ClosingOwner, UpkeepOwner {
  /** The forwarder is to hold the session's SAs. */
  hasSas = true;
  startedAt: Millis;
  /** The responder's last packet and its pieces, for an I2 that comes again. */
  r2?: readonly Kept[];
  /** The responder does not send on its new SA before the initiator is known to have R2. */
  withholdsSas = false;
  readonly link: PeerLink;
  readonly updates: UpdateChannel;
  readonly pairs: SaPairs;
  readonly permissions: RelayPermissions;
  readonly checks: PathChecks;
  readonly transport: Transport;
  readonly rekeying: Rekeying;
  readonly locators: Locators;
  readonly closing: Closing;
  readonly upkeep: Upkeep;
  /** The initiator is known to have R2. */
  #isConfirmed: boolean;
  #confirmation?: Timer;

  constructor(replica: Replica, readonly hooks: SessionHooks, readonly owner: SessionOwner, exchanged: Exchanged) {
    const link = this.link = new PeerLink(replica, owner, exchanged);
    const updates = this.updates = new UpdateChannel(link, owner);
    const pairs = this.pairs = new SaPairs(link, owner.sas);
    this.permissions = new RelayPermissions(link, pairs);
    this.checks = new PathChecks(link, updates);
    const transport = this.transport = new Transport(link, updates, this);
    const rekeying = this.rekeying = new Rekeying(link, pairs, updates, this);
    this.locators = new Locators({ link, updates, pairs, rekeying, transport }, this);
    this.closing = new Closing(link, updates, this);
    this.upkeep = new Upkeep(link, rekeying, this);
    this.#isConfirmed = link.keys.initiator;
    this.startedAt = replica.context.clock.now();
  }

  get state(): "R2-SENT" | "ESTABLISHED" | "CLOSING" | "CLOSED" {
    return this.closing.state ?? (this.#isConfirmed ? "ESTABLISHED" : "R2-SENT");
  }

  get isOpen(): boolean {
    return !this.closing.state;
  }

  /** The exchange is done, and the association has taken this session. */
  start({ roundTrip, locators }: { roundTrip: Millis; locators?: LocatorSet }): void {
    const { clock } = this.link.context;
    this.startedAt = clock.now();
    this.updates.measured(roundTrip);
    const needsMobility = locators || this.link.usesIce || !this.link.routes.exchangePath;
    if (needsMobility) this.owner.publish();
    else this.owner.publishAfterFirstPackets();
    if (locators) this.locators.received(locators);
    if (!this.#isConfirmed) this.#confirmation = clock.after(onTick(clock, EXCHANGE_COMPLETE), () => this.#timeOut());
    this.upkeep.start();
    this.transport.start();
  }

  /** Shows a responder that withholds its SA that R2 has arrived, since no data may come to show it. */
  acknowledgeR2(): void {
    this.updates.send({ parameters: [], lifetime: EXCHANGE_COMPLETE });
  }

  /** The initiator has shown that it has R2, or has given up asking for it. */
  confirm(): void {
    this.#confirmation?.cancel();
    this.#confirmation = undefined;
    if (this.r2?.at(1)) this.r2 = undefined;
    this.#complete();
  }

  #timeOut(): void {
    const { clock } = this.link.context;
    this.#confirmation = this.r2?.at(1) ? clock.after(onTick(clock, LATE_I2S), () => this.confirm()) : undefined;
    this.#complete();
  }

  #complete(): void {
    if (this.state !== "R2-SENT") return;
    this.#isConfirmed = true;
    if (this.withholdsSas) {
      this.withholdsSas = false;
      this.owner.sas.install();
    }
    this.owner.publishAfterFirstPackets();
  }

  close(done?: (acknowledged: boolean) => void): void {
    this.closing.close(done);
  }

  view(): AssociationView["session"] {
    const { exchange, keys, terms, routes } = this.link;
    return {
      exchange,
      initiator: keys.initiator,
      path: routes.exchangePath,
      icePacing: terms.icePacing,
      roundTrip: this.updates.roundTrip,
      pairs: this.pairs.view(),
      announced: this.locators.inExchange,
      dhGroup: terms.dh.group,
      espSuite: terms.espSuite,
      postQuantum: keys.isHybrid,
      signalingMode: routes.mode,
      rekeys: this.rekeying.count,
    };
  }

  dispose(): void {
    this.#stopOpenParts();
    this.transport.stop();
    this.closing.stop();
    this.hasSas = false;
  }

  // What the parts ask and report, as their owner interfaces describe.

  get relays(): readonly Endpoint[] {
    return this.hooks.relays;
  }

  get carriesRegistration(): boolean {
    return this.hooks.hasRegistration(this.link.peer);
  }

  dial(): void {
    this.owner.dial();
  }

  replaceSession(done: (ok: boolean) => void): void {
    this.owner.replaceSession(done);
  }

  modeChanged(): void {
    this.owner.publish();
  }

  modesFailed(problem: string): void {
    this.owner.report(problem);
    this.close();
  }

  keysDrawn(withDh: boolean): void {
    this.upkeep.rekeyed(withDh);
    this.owner.sas.install();
    this.permissions.renew();
  }

  pairRenewed(): void {
    this.owner.sas.install();
    this.owner.publish();
    this.locators.spisChanged();
  }

  pairRemoved(): void {
    this.owner.sas.install();
    this.owner.publish();
  }

  closingBegan(): void {
    this.#stopOpenParts();
    this.owner.sessionClosing(this);
  }

  removeSas(): void {
    this.hasSas = false;
    this.transport.stop();
    this.owner.sas.clear();
  }

  closingEnded(): void {
    this.owner.disconnect();
  }

  /** Stops all that an open session does by itself. */
  #stopOpenParts(): void {
    this.#confirmation?.cancel();
    this.locators.stop();
    this.upkeep.stop();
    this.updates.cancelAll();
    this.rekeying.stop();
    this.permissions.withdraw();
  }
}
