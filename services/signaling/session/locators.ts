import { type Locator, MAX_LOCATORS, peerLocators } from "../../../shared/bus/contract/mobility.ts";
import { isUnicast } from "../../../shared/config/address.ts";
import { isHit } from "../../../shared/net/hit.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import type { Endpoint, Path } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { LOCATOR_SET, type LocatorSet, type WireLocator } from "../../../shared/wire/parameters/locator_set.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { distinct } from "../exchange/destinations.ts";
import type { Host, Way } from "../host.ts";
import type { Policy } from "../policy.ts";
import type { Proposal } from "./rekeying.ts";
import type { Reply } from "./reply.ts";
import { SERVER_ATTEMPT, type Session } from "./session.ts";
import { isLater, type Sent } from "./update_channel.ts";

/** More would not fit beside a large key. The first UPDATE brings the rest. */
const MAX_IN_EXCHANGE = 8;
const MAX_RELAYS = 4;
const OPTIONAL_LIFETIME = seconds(20);
const SA_FAILURE_TIME = seconds(2);
const MAX_QUOTED_BYTES = 256;

/**
 * What a base exchange without ICE says of this host's addresses. LOCATOR_SET is critical, so it is sent only where it
 * tells something, and never to a peer whose dialect might not know it or where signaling is to be hidden.
 */
export function exchangeLocators({ context, locators }: Host, { dialect, signalingModes }: Policy): Locator[] {
  const plain = locators.filter(({ candidate }) => !candidate).slice(0, MAX_IN_EXCHANGE);
  const mayTell = context.settings.exchange.locators !== "none" && !dialect.speaks && signalingModes[0] === "default";
  return mayTell && plain.length > 1 ? plain : [];
}

/** A simple peer reads only the first. */
function preferredFirst<L extends { preferred: boolean }>(locators: readonly L[]): L[] {
  return locators.toSorted((a, b) => Number(b.preferred) - Number(a.preferred));
}

const isRelay = ({ traffic, candidate }: WireLocator | Locator): boolean => traffic === "signaling" && !!candidate;

/** LOCATOR_SET in both directions (RFC 8046 §5.2, §5.3). Mobility decides what to say and what to make of it. */
export class Locators {
  /** The addresses that I2 or R2 carried. */
  inExchange: string[] = [];
  readonly #session: Session;
  #announcement?: { locators: readonly Locator[]; paths: readonly Path[]; sent: Sent; rekeys: boolean };
  #peer?: { locators: readonly Locator[]; at: Millis };
  #latestId?: number;
  #peerKnowsLocators = false;

  constructor(session: Session) {
    this.#session = session;
  }

  /** The paths of an announcement that has not been acknowledged. */
  get announcingOn(): readonly Path[] {
    return this.#announcement?.sent.isOutstanding ? this.#announcement.paths : [];
  }

  /** The Control Relays that the peer has named (RFC 9028 §4.5). */
  relayPaths(): Path[] {
    const relays = this.#peer?.locators.filter(isRelay) ?? [];
    return this.#pathsTo(relays.map(({ address, candidate }) => ({ address, port: candidate!.port })));
  }

  /** The peer's announced addresses, as places to try a new base exchange. An I1 is not paid for, so only verified ones. */
  otherPaths(): Path[] {
    const { port } = this.#session.controlPath.remote;
    const plain = this.#peer?.locators.filter(({ candidate, traffic }) => !candidate && traffic !== "data") ?? [];
    const verified = plain.filter(({ address }) => this.#session.verified.has(address));
    return this.#pathsTo(verified.map(({ address }) => ({ address, port })));
  }

  /** For I2 or R2. The address in use stays the preferred one (RFC 8047 §4.2.8). */
  forExchange(): Tlv | undefined {
    const { host, association, terms, controlPath } = this.#session;
    const locators = terms.icePacing !== undefined
      ? host.locators.filter(({ candidate }) => candidate).slice(0, MAX_IN_EXCHANGE)
      : exchangeLocators(host, association.policy).map((l) => ({ ...l, preferred: l.address === controlPath.local }));
    this.inExchange = locators.map(({ address }) => address);
    return locators.length > 0 || terms.icePacing !== undefined ? this.#encode(locators, true) : undefined;
  }

  /** RFC 8046 §5.2. It goes on until it is acknowledged or replaced. */
  announce(locators: readonly Locator[], paths: readonly Path[], rekey = false): void {
    const { pairs, rekeying, dialect, association, controlPath } = this.#session;
    if (dialect.requiredParametersOnly) {
      if (!locators.some(({ address }) => address === controlPath.local)) association.dial();
      return;
    }
    const pair = pairs.byId(locators.find(({ preferred }) => preferred)?.pair ?? 0) ?? pairs.all.at(0);
    const rekeys = (rekey || dialect.readdressRekeys) && !rekeying.isBusy && pair;
    this.#send(locators, paths, rekeys ? rekeying.propose(pair, false) : undefined);
  }

  /** RFC 8047 §4.2.4. */
  openPair(pair: number, path: Path, locators: readonly Locator[]): void {
    const { pairs, rekeying, dialect } = this.#session;
    if (dialect.requiredParametersOnly) return;
    rekeying.whenIdle((go) => {
      if (!go || pairs.isFull || pairs.byId(pair)) return;
      this.#send(locators, [path], rekeying.propose(pairs.add(pair, path), false));
    });
  }

  /** The peer has said that it does not know LOCATOR_SET. */
  unsupported(): void {
    if (!this.#peerKnowsLocators && !this.#announcement?.rekeys) this.#announcement?.sent.cancel();
  }

  /** An announcement that is still under way names SPIs that the peer may be about to forget. */
  spisChanged(): void {
    const last = this.#announcement;
    if (last?.sent.isOutstanding && !last.rekeys) this.#send(last.locators, last.paths);
  }

  /** RFC 8046 §5.3 and §5.4. An older set that has been overtaken is acknowledged and no more. */
  onUpdate(reply: Reply, id: number): void {
    const { pairs, checks } = this.#session;
    const set = reply.update.get(LOCATOR_SET);
    if (!set || !isLater(id, this.#latestId)) return;
    this.#latestId = id;
    const { path, viaRvs, relayed } = reply.arrival;
    this.received(set, viaRvs || relayed ? undefined : path);
    checks.challengeSender(reply);
    const info = reply.acknowledged ? undefined : pairs.gratuitousInfo();
    if (info) reply.request.push(info);
  }

  received({ locators, unsupported = [] }: LocatorSet, path?: Path): void {
    const session = this.#session;
    const { clock, counters } = session.host.context;
    if (unsupported.some(({ preferred }) => preferred) && session.mayRepeat()) {
      const quoted = concat(...unsupported.map(({ bytes }) => bytes));
      session.notify("LOCATOR_TYPE_UNSUPPORTED", quoted.subarray(0, MAX_QUOTED_BYTES));
    }
    const legal = locators.filter(({ address, lifetime }) => isUnicast(address) && !isHit(address) && lifetime > 0);
    const kept = preferredFirst(legal).slice(
      0,
      MAX_LOCATORS + MAX_RELAYS,
    );
    const ignored = locators.length - kept.length + unsupported.length;
    if (ignored > 0) counters.drop("bad-locator", ignored);
    const mapped = kept.map(({ spi, ...locator }) => ({
      ...locator,
      pair: spi ? session.pairs.byPeerSpi(spi)?.id : undefined,
    }));
    this.#peerKnowsLocators = true;
    this.#peer = { locators: mapped, at: clock.now() };
    this.publish(path);
  }

  publish(path?: Path): void {
    if (!this.#peer) return;
    const { bus, clock } = this.#session.host.context;
    const age = Math.floor((clock.now() - this.#peer.at) / seconds(1));
    const locators = this.#peer.locators
      .filter((locator) => !isRelay(locator) && locator.lifetime > age)
      .map((locator) =>
        locator.lifetime === NEVER_EXPIRES ? locator : { ...locator, lifetime: locator.lifetime - age }
      );
    bus.send(peerLocators, { ...this.#session.id, locators: locators.slice(0, MAX_LOCATORS), path });
  }

  /**
   * With encrypted signaling it first goes inside ESP. If that stays unanswered, or if it changes keys, it goes in the
   * clear with the locators in ENCRYPTED (RFC 6261 §4, §6).
   */
  #send(locators: readonly Locator[], paths: readonly Path[], proposal?: Proposal, outside = false): void {
    const session = this.#session;
    const { pairs, transport, updates, timers } = session;
    const previous = this.#announcement;
    if (!previous?.rekeys) previous?.sent.cancel();
    timers.cancel("fallback");

    const inside = transport.mode !== "default" && !proposal && !outside && paths.length > 0;
    const set = this.#encode(locators, proposal !== undefined);
    const renegotiation = outside ? transport.renegotiation() : undefined;
    const ways = (attempt: number): Way[] => {
      const own = distinct([...this.#announcement?.paths ?? paths, attempt > 0 ? session.path : undefined]);
      if (inside) return own.map((path) => ({ carrier: "esp", path }));
      const viaServers = outside || paths.length === 0 || session.terms.icePacing !== undefined ||
        attempt >= SERVER_ATTEMPT;
      return distinct([...own, ...viaServers ? session.serverPaths() : []]).map((path) => ({ carrier: "clear", path }));
    };
    // Silence may only mean that the peer has no mobility, which is no reason to doubt it while it can still reach us.
    const isOptional = !this.#peerKnowsLocators && !proposal &&
      locators.some(({ address }) => address === session.exchangePath?.local);
    this.#announcement = undefined;
    const sent = updates.send({
      parameters: [
        ...proposal?.parameters ?? [pairs.gratuitousInfo(locators.find(({ preferred }) => preferred)?.pair)],
        session.hidesLocators && !inside ? session.keys.encrypt([set]) : set,
        ...renegotiation?.parameters ?? [],
      ],
      ways,
      lifetime: isOptional ? OPTIONAL_LIFETIME : undefined,
      acknowledged: (contents, arrival) => {
        this.#peerKnowsLocators = true;
        if (this.#announcement?.sent === sent) timers.cancel("fallback");
        proposal?.acknowledged();
        renegotiation?.acknowledged?.(contents, arrival);
      },
    });
    this.#announcement = { locators, paths, sent, rekeys: proposal !== undefined };
    // Without a server to go through, leaving ESP helps only if the SAs have failed, which is rare.
    const retries = updates.timeout(0) + updates.timeout(1) + updates.timeout(2);
    const patience = session.serverPaths().length > 0 ? retries : Math.max(retries, SA_FAILURE_TIME);
    if (inside) timers.set("fallback", patience, () => this.#send(locators, paths, undefined, true));
  }

  #pathsTo(named: readonly Endpoint[]): Path[] {
    const { hearsay } = this.#session.host;
    return named.filter((remote) => hearsay.maySendTo(remote)).slice(0, MAX_RELAYS).map((remote) => ({ remote }));
  }

  #encode(locators: readonly Locator[], proposed: boolean): Tlv {
    const { pairs, host, terms } = this.#session;
    const own = preferredFirst(locators).map(({ pair, ...locator }): WireLocator => {
      const isBound = pair !== undefined || locator.candidate || locator.preferred;
      const spi = isBound ? pairs.inboundSpi(pair ?? 0, proposed) : undefined;
      return { ...locator, spi };
    });
    const relays = terms.icePacing === undefined ? [] : host.registrations.relays.slice(0, MAX_RELAYS);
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
