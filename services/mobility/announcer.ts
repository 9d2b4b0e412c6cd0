import { announce, type Locator } from "../../shared/bus/contract/mobility.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { TokenBucket } from "../../shared/runtime/token_bucket.ts";
import { AT_ONCE, type CandidatePath, NEVER } from "./candidate_path.ts";
import { candidateLocators, fingerprint, NEVER_EXPIRES, plainLocators } from "./own_locators.ts";
import { isReady } from "./path_choice.ts";
import { ranked } from "./ranking.ts";
import type { Session } from "./session.ts";

const MAX_ANNOUNCE_PATHS = 8;

/** Further addresses are announced once the first packets of a new association are out of the way. */
const START_DELAY: Millis = 100;

/** UPDATEs to one peer: for a move, and for addresses of interfaces without a default route, which may come and go. */
const rates = { urgent: { perSecond: 5, burst: 10 }, minor: { perSecond: 0.1, burst: 4 } } as const;

/** A lifetime that has been extended is announced again when this much of the announced one has passed. */
const REFRESH_AT = 0.6;

/** Keeps the peer's idea of this host's locators true (RFC 8046 §5.2, RFC 8047 §5.1, RFC 9028 §4.9). */
export class Announcer {
  readonly #session: Session;
  readonly #urgent = new TokenBucket(rates.urgent.perSecond, rates.urgent.burst);
  readonly #minor = new TokenBucket(rates.minor.perSecond, rates.minor.burst);
  readonly #sent: (moved: boolean) => void;
  /** What the peer was last told, and when. */
  #told: Locator[] = [];
  #toldAt: Millis;
  #preferred?: IpAddress;
  #repeat = false;
  #queued = false;
  /** The spare port, once this host's NAT has seen it used and the peer may be told. */
  sparePort?: number;
  announcedAt = NEVER;

  /** `inExchange` are the addresses that the base exchange told of. `sent` is called after each announcement. */
  constructor(session: Session, inExchange: readonly string[], sent: (moved: boolean) => void) {
    this.#session = session;
    this.#sent = sent;
    this.#toldAt = session.now;
    this.#preferred = session.home;
    const known = new Set([...inExchange, ...session.home ? [session.home] : []]);
    const now = this.locators();
    const gone = [...known].filter((address) => !now.some((entry) => entry.address === address));
    this.#told = now.filter(({ address, candidate }) => known.has(address) && (session.ice || !candidate)).slice();
    const { locals } = session.around;
    for (const address of gone as IpAddress[]) {
      if (locals.isOwn(address) || !locals.isLocator(address)) continue;
      this.#told.push({ address, traffic: "both", preferred: address === session.home, lifetime: NEVER_EXPIRES });
    }
  }

  /** Tells the peer again, in case it has not heard or a NAT has changed. */
  repeat(): void {
    this.#repeat = true;
  }

  /** Asks for a turn to announce if anything has changed, and returns when it next has work. */
  run(): Millis {
    const { now, ice, id, startedAt, around: { servers, announcements, locals } } = this.#session;
    if (this.#queued || locals.fit.length === 0 && !this.#session.current) return Infinity;
    this.#choosePreferred();
    const locators = this.locators();
    const refreshAt = this.#refreshAt(locators);
    if (!this.#repeat && now < refreshAt && fingerprint(locators) === fingerprint(this.#told)) return refreshAt;
    if (!this.#repeat && !this.#hasMoved(locators) && now < startedAt + START_DELAY) return startedAt + START_DELAY;
    if (ice && !servers.has(id) && now < servers.awaitedUntil) return servers.awaitedUntil;
    const minor = !this.#repeat && now < refreshAt && this.#essence(locators) === this.#essence(this.#told);
    if (!(minor ? this.#minor : this.#urgent).take(now)) return now + seconds(minor ? 1 : 1 / rates.urgent.perSecond);
    this.#queued = true;
    if (servers.has(id)) this.send();
    else announcements.add(this);
    return this.#queued ? Infinity : this.#refreshAt(locators);
  }

  send(): void {
    const { now, ofExchange, dialect, id, around: { context, servers } } = this.#session;
    const locators = this.locators();
    const moved = this.#hasMoved(locators);
    const paths = this.#paths().slice(0, MAX_ANNOUNCE_PATHS).map(({ path }) => path);
    const rekey = dialect.readdressRekeys ?? (moved && context.settings.mobility.rekey_on_move);
    context.bus.send(announce, { ...ofExchange, locators, paths, rekey });
    context.counters.count("announcements");
    if (moved && servers.has(id)) servers.await(now);
    this.#told = locators.slice();
    this.#toldAt = this.announcedAt = now;
    this.#queued = this.#repeat = false;
    this.#sent(moved);
  }

  /** `opening` is an SA pair that is about to be made, and its path. */
  locators(opening?: [number, CandidatePath]): Locator[] {
    const { around, ice, current, balanced, firstPair, singleHomedOnly, udp } = this.#session;
    if (ice) return candidateLocators(around, this.sparePort);
    const inUse = current?.exit.local;
    let locals = singleHomedOnly ? around.locals.fit.slice(0, inUse ? 0 : 1) : around.locals.fit;
    if (inUse && around.locals.isLocator(inUse.address) && !locals.some(({ address }) => address === inUse.address)) {
      locals = [inUse, ...locals];
    }
    const pairs = [...balanced, ...opening ? [opening] : []];
    const preferred = singleHomedOnly ? locals[0]?.address : this.#preferred;
    return plainLocators(around, locals).filter(({ candidate }) => !candidate || (udp && !singleHomedOnly))
      .map((entry) => {
        const bound = pairs.find(([, { path }]) => path.local === entry.address && path.local !== inUse?.address)?.[0];
        const isPreferred = entry.address === preferred && !entry.candidate;
        return { ...entry, preferred: isPreferred, pair: bound ?? (isPreferred ? firstPair : undefined) };
      });
  }

  /** The address at which the peer expects this host is gone. With ICE that may be any candidate. */
  #hasMoved(locators: readonly Locator[]): boolean {
    const expected = this.#told.filter(({ preferred }) => preferred || this.#session.ice);
    return expected.some((old) => !locators.some(({ address }) => address === old.address));
  }

  /** The best address that is known to work. A peer that does not probe fails over and returns by this alone. */
  #choosePreferred(): void {
    const { current, paths, now, around: { locals } } = this.#session;
    const keeps = ({ path, state }: CandidatePath): boolean => path.local === this.#preferred && state !== "dead";
    const good = paths.all.filter((path) => path === current || isReady(path, now) || (keeps(path) && path.proven));
    const [best] = ranked(good, (path) => [...paths.localCost(path), path !== current]);
    this.#preferred = best?.path.local ?? locals.fit[0]?.address;
  }

  #paths(): CandidatePath[] {
    const { current, paths, ice, lost, signalingPath } = this.#session;
    const usable = paths.all.filter(({ remote, path }) => remote.traffic !== "data" && !(ice && path.localPort));
    const first = signalingPath ?? current;
    const rest = lost
      ? ranked(usable, ({ relayed }) => [!relayed])
      : usable.filter(({ path }) => path.relayTo).slice(0, 1);
    return [...new Set([...first ? [first] : [], ...rest])];
  }

  /** What is left of a list without the addresses that only a neighbour on their link can reach. */
  #essence(locators: readonly Locator[]): string {
    const { fit } = this.#session.around.locals;
    const uplink = (address: IpAddress): boolean => fit.some((own) => own.address === address && own.metric < Infinity);
    return fingerprint(
      locators.filter(({ address, preferred, candidate }) =>
        preferred || uplink(address) || (candidate && candidate.kind !== "host")
      ),
    );
  }

  #refreshAt(locators: readonly Locator[]): Millis {
    const { now } = this.#session;
    return Math.min(...this.#told.map(({ address, lifetime }) => {
      const present = locators.find((entry) => entry.address === address);
      if (!present || present.lifetime === lifetime && lifetime === NEVER_EXPIRES) return Infinity;
      const extension = now + seconds(present.lifetime) - this.#toldAt - seconds(lifetime);
      if (Math.abs(extension) < seconds(2)) return Infinity;
      return extension < 0 ? AT_ONCE : this.#toldAt + REFRESH_AT * seconds(lifetime);
    }));
  }
}
