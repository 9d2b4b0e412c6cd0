import { type Locator, MAX_LOCATORS, peerLocators } from "../../../shared/bus/contract/mobility.ts";
import { isUnicast } from "../../../shared/config/address.ts";
import { isHit } from "../../../shared/net/hit.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import type { Endpoint, Path } from "../../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { LOCATOR_SET, type LocatorSet, type WireLocator } from "../../../shared/wire/parameters/locator_set.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import type { Policy } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import type { PeerLink } from "./peer_link.ts";
import type { Proposal, Rekeying } from "./rekeying.ts";
import type { Reply } from "./reply.ts";
import { isRelay, MAX_RELAYS } from "./routes.ts";
import type { SaPairs } from "./sa_pairs.ts";
import type { Transport } from "./transport.ts";
import { isLater, type Sent, type UpdateChannel } from "./update_channel.ts";

/** More would not fit beside a large key. The first UPDATE brings the rest. */
const MAX_IN_EXCHANGE = 8;
/** How long an announcement is repeated to a peer that may have no mobility, and can still reach this host. */
const OPTIONAL_LIFETIME = seconds(20);
/** How long an announcement stays inside ESP where there is no server to send it through. */
const SA_FAILURE_TIME = seconds(2);
const MAX_QUOTED_BYTES = 256;

/**
 * What a base exchange without ICE says of this host's addresses. LOCATOR_SET is critical, so it is sent only where it
 * tells something, and never to a peer whose dialect might not know it or where signaling is to be hidden.
 */
export function exchangeLocators({ context, locators }: Replica, { dialect, signalingModes }: Policy): Locator[] {
  const plain = locators.filter(({ candidate }) => !candidate).slice(0, MAX_IN_EXCHANGE);
  const mayTell = context.settings.exchange.locators !== "none" && !dialect.speaks && signalingModes[0] === "default";
  return mayTell && plain.length > 1 ? plain : [];
}

/** A simple peer reads only the first locator. */
function preferredFirst<L extends { preferred: boolean }>(locators: readonly L[]): L[] {
  return locators.toSorted((a, b) => Number(b.preferred) - Number(a.preferred));
}

function sameAddresses(a: readonly Locator[], b: readonly Locator[]): boolean {
  return a.length === b.length && a.every(({ address }, i) => address === b[i].address);
}

export interface LocatorsOwner {
  /** This host's Control Relays. */
  readonly relays: readonly Endpoint[];
  /** Starts a new base exchange, for a peer that cannot be told of a move. */
  dial(): void;
}

/** The other parts of the session that an announcement involves. */
interface Parts {
  readonly link: PeerLink;
  readonly updates: UpdateChannel;
  readonly pairs: SaPairs;
  readonly rekeying: Pick<Rekeying, "isBusy" | "whenIdle" | "propose">;
  readonly transport: Pick<Transport, "renegotiation">;
}

interface Announcement {
  readonly locators: readonly Locator[];
  readonly paths: readonly Path[];
  readonly rekeys: boolean;
  /** The peer can still reach this host if it never learns of it. */
  readonly isOptional: boolean;
  sent?: Sent;
}

/** LOCATOR_SET in both directions (RFC 8046 §5.2, §5.3). Mobility decides what to say and what to make of it. */
export class Locators {
  /** The addresses that I2 or R2 carried. */
  inExchange: string[] = [];
  readonly #parts: Parts;
  readonly #owner: LocatorsOwner;
  #announcement?: Announcement;
  /** Moves the announcement out of ESP if it stays unanswered there. */
  #fallback?: Timer;
  /** When the peer's latest LOCATOR_SET came, and the Update ID of the latest that an UPDATE brought. */
  #receivedAt: Millis = 0;
  #latestId?: number;
  #peerKnowsLocators = false;

  constructor(parts: Parts, owner: LocatorsOwner) {
    this.#parts = parts;
    this.#owner = owner;
  }

  /** The LOCATOR_SET for I2 or R2. The address in use stays the preferred one (RFC 8047 §4.2.8). */
  forExchange(): Tlv | undefined {
    const { replica, policy, usesIce, routes: { controlPath } } = this.#parts.link;
    const locators = usesIce
      ? replica.locators.filter(({ candidate }) => candidate).slice(0, MAX_IN_EXCHANGE)
      : exchangeLocators(replica, policy).map((l) => ({ ...l, preferred: l.address === controlPath.local }));
    this.inExchange = locators.map(({ address }) => address);
    return locators.length > 0 || usesIce ? this.#encode(locators, true) : undefined;
  }

  /** RFC 8046 §5.2. It goes on until it is acknowledged or replaced. */
  announce(locators: readonly Locator[], paths: readonly Path[], rekey = false): void {
    const { pairs, rekeying, link: { dialect, routes } } = this.#parts;
    if (dialect.requiredParametersOnly) {
      if (!locators.some(({ address }) => address === routes.controlPath.local)) this.#owner.dial();
      return;
    }
    const pair = pairs.byId(locators.find(({ preferred }) => preferred)?.pair ?? 0) ?? pairs.all.at(0);
    const rekeys = (rekey || dialect.readdressRekeys) && !rekeying.isBusy && pair;
    this.#send(locators, paths, rekeys ? rekeying.propose(pair, false) : undefined);
  }

  /** RFC 8047 §4.2.4. */
  openPair(pair: number, path: Path, locators: readonly Locator[]): void {
    const { pairs, rekeying, link: { dialect } } = this.#parts;
    if (dialect.requiredParametersOnly) return;
    rekeying.whenIdle((go) => {
      if (!go || pairs.isFull || pairs.byId(pair)) return;
      this.#send(locators, [path], rekeying.propose(pairs.add(pair, path), false));
    });
  }

  /** A NOTIFY says that the peer does not know LOCATOR_SET. It may be a replay, so a move is announced all the same. */
  unsupported(): void {
    if (!this.#peerKnowsLocators && this.#announcement?.isOptional) this.#announcement.sent?.cancel();
  }

  /** An announcement that is still under way names SPIs that the peer may be about to forget. */
  spisChanged(): void {
    const last = this.#announcement;
    if (last?.sent?.isOutstanding && !last.rekeys) this.#send(last.locators, last.paths);
  }

  /** RFC 8046 §5.3 and §5.4. True if it brought new locators; a set that has been overtaken is only acknowledged. */
  onUpdate(reply: Reply, id: number): boolean {
    const set = reply.update.get(LOCATOR_SET);
    if (!set || !isLater(id, this.#latestId)) return false;
    this.#latestId = id;
    const { path, viaRvs, relayed } = reply.arrival;
    this.received(set, viaRvs || relayed ? undefined : path);
    const info = reply.acknowledged ? undefined : this.#parts.pairs.gratuitousInfo();
    if (info) reply.request.push(info);
    return true;
  }

  received({ locators, unsupported = [] }: LocatorSet, path?: Path): void {
    const { link, pairs } = this.#parts;
    const { clock, counters } = link.context;
    if (unsupported.some(({ preferred }) => preferred) && link.mayRepeat()) {
      const quoted = concat(...unsupported.map(({ bytes }) => bytes));
      link.notify("LOCATOR_TYPE_UNSUPPORTED", quoted.subarray(0, MAX_QUOTED_BYTES));
    }
    const legal = locators.filter(({ address, lifetime }) => isUnicast(address) && !isHit(address) && lifetime > 0);
    const kept = preferredFirst(legal).slice(0, MAX_LOCATORS + MAX_RELAYS);
    const ignored = locators.length - kept.length + unsupported.length;
    if (ignored > 0) counters.drop("bad-locator", ignored);
    const mapped = kept.map(({ spi, ...locator }) => ({
      ...locator,
      pair: spi ? pairs.byPeerSpi(spi)?.id : undefined,
    }));
    this.#peerKnowsLocators = true;
    link.routes.peerLocators = mapped;
    this.#receivedAt = clock.now();
    this.publish(path);
  }

  /** Gives mobility the peer's locators, with what is left of their lifetimes. */
  publish(path?: Path): void {
    const { context: { bus, clock }, routes, id } = this.#parts.link;
    if (!routes.peerLocators) return;
    const age = Math.floor((clock.now() - this.#receivedAt) / seconds(1));
    const locators = routes.peerLocators
      .filter((locator) => !isRelay(locator) && locator.lifetime > age)
      .map((locator) =>
        locator.lifetime === NEVER_EXPIRES ? locator : { ...locator, lifetime: locator.lifetime - age }
      );
    bus.send(peerLocators, { ...id, locators: locators.slice(0, MAX_LOCATORS), path });
  }

  stop(): void {
    this.#fallback?.cancel();
  }

  /**
   * With encrypted signaling it first goes inside ESP. If that stays unanswered, or if it changes keys, it goes in the
   * clear with the locators in ENCRYPTED (RFC 6261 §4, §6).
   */
  #send(locators: readonly Locator[], paths: readonly Path[], proposal?: Proposal, outside = false): void {
    const { link, pairs, transport, updates } = this.#parts;
    const { routes } = link;
    const last = this.#announcement;
    this.#fallback?.cancel();

    const inside = routes.mode !== "default" && !proposal && !outside && paths.length > 0;
    const set = this.#encode(locators, proposal !== undefined);
    const renegotiation = outside ? transport.renegotiation() : undefined;
    // Silence may only mean that the peer has no mobility, which is no reason to doubt it while it can still reach us.
    const isOptional = !this.#peerKnowsLocators && !proposal &&
      locators.some(({ address }) => address === routes.exchangePath?.local);
    const announcement: Announcement = { locators, paths, rekeys: proposal !== undefined, isOptional };
    routes.announcement = this.#announcement = announcement;
    announcement.sent = updates.send({
      parameters: [
        ...proposal?.parameters ?? [pairs.gratuitousInfo(locators.find(({ preferred }) => preferred)?.pair)],
        link.hidesLocators && !inside ? link.keys.encrypt([set]) : set,
        ...renegotiation?.parameters ?? [],
      ],
      ways: (attempt) => routes.announcementWays(attempt, inside ? "esp" : "clear", outside || paths.length === 0),
      repeats: last && !outside && sameAddresses(last.locators, locators) ? last.sent : undefined,
      lifetime: isOptional ? OPTIONAL_LIFETIME : undefined,
      acknowledged: (contents, arrival) => {
        this.#peerKnowsLocators = true;
        if (this.#announcement === announcement) this.#fallback?.cancel();
        proposal?.acknowledged();
        renegotiation?.acknowledged?.(contents, arrival);
      },
    });
    if (!last?.rekeys) last?.sent?.cancel();
    if (!inside) return;
    // Without a server to go through, leaving ESP helps only if the SAs have failed, which is rare.
    const retries = updates.timeout(0) + updates.timeout(1) + updates.timeout(2);
    const patience = routes.serverPaths().length > 0 ? retries : Math.max(retries, SA_FAILURE_TIME);
    this.#fallback = link.context.clock.after(patience, () => this.#send(locators, paths, undefined, true));
  }

  #encode(locators: readonly Locator[], proposed: boolean): Tlv {
    const { pairs, link } = this.#parts;
    const own = preferredFirst(locators).map(({ pair, ...locator }): WireLocator => {
      const isBound = pair !== undefined || locator.candidate || locator.preferred;
      const spi = isBound ? pairs.inboundSpi(pair ?? 0, proposed) : undefined;
      return { ...locator, spi };
    });
    const relays = link.usesIce ? this.#owner.relays.slice(0, MAX_RELAYS) : [];
    const viaRelays = relays.map(({ address, port }): WireLocator => ({
      address,
      traffic: "signaling",
      preferred: false,
      lifetime: NEVER_EXPIRES,
      candidate: { port, kind: "relayed", priority: 0 },
    }));
    return LOCATOR_SET.of({ locators: [...own, ...viaRelays] });
  }
}
