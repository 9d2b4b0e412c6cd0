import { announce, type Locator } from "../../../shared/bus/contract/mobility.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { AT_ONCE, type CandidatePath, NEVER } from "../paths/candidate_path.ts";
import { candidateLocators, fingerprint, plainLocators } from "../host/own_locators.ts";
import { isReady } from "../paths/path_choice.ts";
import { ranked } from "../host/ranking.ts";
import type { TrackedPeer } from "../paths/tracked_peer.ts";

const MAX_ANNOUNCE_PATHS = 8;

/** Further addresses are announced once the first packets of a new association are out of the way. */
const START_DELAY: Millis = 100;

/** The rates of UPDATEs to one peer: urgent for a move, minor for addresses of interfaces without a default route, which may come and go. */
const rates = { urgent: { perSecond: 5, burst: 10 }, minor: { perSecond: 0.1, burst: 4 } } as const;

/** A lifetime that has been extended is announced again when this much of the announced one has passed. */
const REFRESH_AT = 0.6;

export interface AnnouncerOwner {
  /** Has `send` called when this peer's turn comes, which may be at once. */
  queueAnnouncement(): void;
  /** An announcement has left. `moved` says that it withdrew an address at which the peer expected this host. */
  announced(moved: boolean): void;
}

/** Keeps the peer's idea of this host's locators true (RFC 8046 §5.2, RFC 8047 §5.1, RFC 9028 §4.9). */
export class Announcer {
  readonly #peer: TrackedPeer;
  readonly #urgent = new TokenBucket(rates.urgent.perSecond, rates.urgent.burst);
  readonly #minor = new TokenBucket(rates.minor.perSecond, rates.minor.burst);
  readonly #owner: AnnouncerOwner;
  /** What the peer was last told, and when. */
  #told: Locator[] = [];
  #toldAt: Millis;
  #preferred?: IpAddress;
  #repeat = false;
  #queued = false;
  /** The spare port, once this host's NAT has seen it used and the peer may be told. */
  sparePort?: number;
  announcedAt = NEVER;

  /** `inExchange` are the addresses that the base exchange told of. */
  constructor(peer: TrackedPeer, inExchange: readonly string[], owner: AnnouncerOwner) {
    this.#peer = peer;
    this.#owner = owner;
    this.#toldAt = peer.now;
    this.#preferred = peer.exchangeAddress;
    const known = new Set([...inExchange, ...peer.exchangeAddress ? [peer.exchangeAddress] : []]);
    const now = this.locators();
    const gone = [...known].filter((address) => !now.some((entry) => entry.address === address));
    this.#told = now.filter(({ address, candidate }) => known.has(address) && (peer.ice || !candidate)).slice();
    const { locals } = peer.host;
    for (const address of gone as IpAddress[]) {
      if (locals.isOwn(address) || !locals.isLocator(address)) continue;
      this.#told.push({
        address,
        traffic: "both",
        preferred: address === peer.exchangeAddress,
        lifetime: NEVER_EXPIRES,
      });
    }
  }

  /** Tells the peer again, in case it has not heard or a NAT has changed. */
  repeat(): void {
    this.#repeat = true;
  }

  /** Asks for a turn to announce if anything has changed, and returns when it next has work. */
  run(): Millis {
    const { now, ice, id, startedAt, host: { servers, locals } } = this.#peer;
    // An association that has woken up while it waits moves ahead of the idle ones.
    if (this.#queued && this.#peer.active) this.#owner.queueAnnouncement();
    if (this.#queued || locals.fit.length === 0 && !this.#peer.current) return Infinity;
    this.#choosePreferred();
    const locators = this.locators();
    const refreshAt = this.#refreshAt(locators);
    if (!this.#repeat && now < refreshAt && fingerprint(locators) === fingerprint(this.#told)) return refreshAt;
    if (!this.#repeat && !this.#hasMoved(locators) && now < startedAt + START_DELAY) return startedAt + START_DELAY;
    if (ice && !servers.has(id) && now < servers.awaitedUntil) return servers.awaitedUntil;
    const minor = !this.#repeat && now < refreshAt &&
      this.#uplinkFingerprint(locators) === this.#uplinkFingerprint(this.#told);
    if (!(minor ? this.#minor : this.#urgent).take(now)) return now + seconds(minor ? 1 : 1 / rates.urgent.perSecond);
    this.#queued = true;
    if (servers.has(id)) this.send();
    else this.#owner.queueAnnouncement();
    return this.#queued ? Infinity : this.#refreshAt(locators);
  }

  /** With `receipt`, signaling says when it has dealt with this announcement. */
  send({ receipt = false } = {}): void {
    const { now, exchangeKey, dialect, id, host: { context, servers } } = this.#peer;
    const locators = this.locators();
    const moved = this.#hasMoved(locators);
    const paths = this.#paths().slice(0, MAX_ANNOUNCE_PATHS).map(({ path }) => path);
    const rekey = dialect.readdressRekeys ?? (moved && context.settings.mobility.rekey_on_move);
    context.bus.send(announce, { ...exchangeKey, locators, paths, rekey, receipt: receipt || undefined });
    context.counters.count("announcements");
    if (moved && servers.has(id)) servers.expectAnswer(now);
    this.#told = locators.slice();
    this.#toldAt = this.announcedAt = now;
    this.#queued = this.#repeat = false;
    this.#owner.announced(moved);
  }

  /** This host's locators for this peer. `opening` is an SA pair that is about to be made, and its path. */
  locators(opening?: [number, CandidatePath]): Locator[] {
    const { host, ice, current, balanced, firstPair, singleHomedOnly, udp, paths } = this.#peer;
    if (ice) return candidateLocators(host, this.sparePort);
    const inUse = current?.exit.local;
    const shown = host.locals.fit.filter((local) =>
      !host.locals.behindVpn.includes(local) || paths.all.some(({ path }) => path.local === local.address)
    );
    let locals = singleHomedOnly ? shown.slice(0, inUse ? 0 : 1) : shown;
    if (inUse && host.locals.isLocator(inUse.address) && !locals.some(({ address }) => address === inUse.address)) {
      locals = [inUse, ...locals];
    }
    const pairs = [...balanced, ...opening ? [opening] : []];
    const preferred = singleHomedOnly ? locals[0]?.address : this.#preferred;
    return plainLocators(host, locals).filter(({ candidate }) => !candidate || (udp && !singleHomedOnly))
      .map((entry) => {
        const bound = pairs.find(([, { path }]) => path.local === entry.address && path.local !== inUse?.address)?.[0];
        const isPreferred = entry.address === preferred && !entry.candidate;
        return { ...entry, preferred: isPreferred, pair: bound ?? (isPreferred ? firstPair : undefined) };
      });
  }

  /** The address at which the peer expects this host is gone. With ICE that may be any candidate. */
  #hasMoved(locators: readonly Locator[]): boolean {
    const expected = this.#told.filter(({ preferred }) => preferred || this.#peer.ice);
    return expected.some((old) => !locators.some(({ address }) => address === old.address));
  }

  /** Prefers the best address that is known to work. A peer that does not probe fails over and returns by this alone. */
  #choosePreferred(): void {
    const { current, paths, host: { locals } } = this.#peer;
    const keeps = ({ path, proven, quality }: CandidatePath): boolean =>
      path.local === this.#preferred && proven && !quality.poor;
    const good = paths.all.filter((path) => path === current || isReady(this.#peer, path) || keeps(path));
    const [best] = ranked(good, (path) => [...paths.localCost(path), path !== current]);
    this.#preferred = best?.path.local ?? locals.fit[0]?.address;
  }

  #paths(): CandidatePath[] {
    const { current, paths, ice, lost, signalingPath } = this.#peer;
    const usable = paths.all.filter(({ remote, path }) => remote.traffic !== "data" && !(ice && path.localPort));
    const first = signalingPath ?? current;
    const rest = lost
      ? ranked(usable, ({ relayed }) => [!relayed])
      : usable.filter(({ path }) => path.relayTo).slice(0, 1);
    return [...new Set([...first ? [first] : [], ...rest])];
  }

  /** The fingerprint of a list without the addresses that only a neighbour on their link can reach. */
  #uplinkFingerprint(locators: readonly Locator[]): string {
    const { fit } = this.#peer.host.locals;
    const uplink = (address: IpAddress): boolean => fit.some((own) => own.address === address && own.metric < Infinity);
    return fingerprint(
      locators.filter(({ address, preferred, candidate }) =>
        preferred || uplink(address) || (candidate && candidate.kind !== "host")
      ),
    );
  }

  #refreshAt(locators: readonly Locator[]): Millis {
    const { now } = this.#peer;
    return Math.min(...this.#told.map(({ address, lifetime }) => {
      const present = locators.find((entry) => entry.address === address);
      if (!present || present.lifetime === lifetime && lifetime === NEVER_EXPIRES) return Infinity;
      const extension = now + seconds(present.lifetime) - this.#toldAt - seconds(lifetime);
      if (Math.abs(extension) < seconds(2)) return Infinity;
      return extension < 0 ? AT_ONCE : this.#toldAt + REFRESH_AT * seconds(lifetime);
    }));
  }
}
