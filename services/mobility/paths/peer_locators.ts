import type { Locator } from "../../../shared/bus/contract/mobility.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import { type Endpoint, HIP_UDP_PORT, PLAIN_IP, sameEndpoint } from "../../../shared/net/path.ts";
import { STAND_IN_PORT } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { candidatePriority } from "../host/own_locators.ts";
import { maybeSpare } from "../host/spare_port.ts";

/** The most locators to keep that the peer does not list: where its packets came from, and those that it has withdrawn. */
const MAX_UNLISTED = 4;

/** Signing takes time, so data from a peer's next address can overtake the UPDATE about its last. */
const UPDATE_DELAY: Millis = 500;

/** One address of the peer, with its state (RFC 8046 §5.1). */
export interface PeerLocator {
  readonly endpoint: Endpoint;
  state: "UNVERIFIED" | "ACTIVE" | "DEPRECATED";
  /** The locator is in the peer's latest LOCATOR_SET. */
  listed: boolean;
  preferred: boolean;
  traffic: Locator["traffic"];
  expiresAt: Millis;
  deprecatedAt?: Millis;
  /** When a packet last showed the peer to be there. */
  seenAt: Millis;
  /** The SA pair that the peer has bound the locator to. */
  pair?: number;
  kind: NonNullable<Locator["candidate"]>["kind"];
  priority: number;
}

/** Where one peer can be reached, and how sure that is. */
export class PeerLocators {
  /** Replaced rather than pushed to, since a pushed array keeps spare room, and there is one for each peer. */
  #all: readonly PeerLocator[] = [];
  /** The port of locators that name none: the one that the peer was last seen to listen on. */
  #port: number;

  constructor(port: number) {
    this.#port = maybeSpare(port) || port === STAND_IN_PORT ? HIP_UDP_PORT : port;
  }

  get all(): readonly PeerLocator[] {
    return this.#all;
  }

  find(endpoint: Endpoint): PeerLocator | undefined {
    return this.#all.find((locator) => sameEndpoint(locator.endpoint, endpoint));
  }

  /** A packet of the peer's has come from there (RFC 8046 §5.3, RFC 8445 §7.3.1.3). */
  observe(endpoint: Endpoint, now: Millis): PeerLocator {
    const locator = this.#revive(endpoint);
    if (locator.expiresAt <= now) locator.expiresAt = Infinity;
    locator.seenAt = now;
    return locator;
  }

  /** Takes in a LOCATOR_SET (RFC 8046 §5.3). `sender` is where it came from, if straight from the peer. */
  replace(locators: readonly Locator[], sender: Endpoint | undefined, now: Millis): void {
    const before = new Set(this.all.filter(({ listed }) => listed));
    const listed = new Set<PeerLocator>();
    const own = locators.filter(({ address }) => address === sender?.address);
    const sameTransport = sender && (sender.port === PLAIN_IP) === (this.#port === PLAIN_IP);
    if (sameTransport && own.length === 1 && !own[0].candidate && !maybeSpare(sender.port)) this.#port = sender.port;
    // A preference for data outweighs one for all traffic (§4.1).
    const preferred = locators.find((entry) => entry.preferred && entry.traffic === "data") ??
      locators.find((entry) => entry.preferred && entry.traffic === "both");
    if (preferred) { for (const locator of this.all) locator.preferred = false; }
    for (const entry of locators) {
      const port = this.#port === PLAIN_IP ? PLAIN_IP : entry.candidate?.port ?? this.#port;
      const locator = this.#revive({ address: entry.address, port });
      const again = listed.has(locator);
      listed.add(locator);
      locator.listed = true;
      locator.traffic = again && locator.traffic !== entry.traffic ? "both" : entry.traffic;
      locator.preferred ||= entry === preferred || (entry.preferred && entry.traffic === "signaling");
      if (again && entry.traffic === "signaling") continue;
      locator.expiresAt = entry.lifetime === NEVER_EXPIRES ? Infinity : now + seconds(entry.lifetime);
      locator.pair = entry.pair;
      locator.kind = entry.candidate?.kind ?? "host";
      locator.priority = entry.candidate?.priority ?? 0;
    }
    // A peer behind a NAT cannot list the addresses that its packets come from, so its list says nothing of those.
    const knowsItself = sender && (locators.length === 0 || own.length > 0);
    for (const locator of this.all) {
      const newerThanList = locator.state === "UNVERIFIED" && now - locator.seenAt < UPDATE_DELAY;
      if (listed.has(locator) || !(before.has(locator) || (knowsItself && !newerThanList))) continue;
      Object.assign(locator, { state: "DEPRECATED", deprecatedAt: now, listed: false, preferred: false });
    }
    if (!sender || locators.length === 0) return;
    const source = this.observe(sender, now);
    if (source.listed || knowsItself) return;
    for (const locator of this.all) if (!locator.listed) locator.preferred = locator === source;
  }

  /** Deprecates the locators whose lifetime is over, and says whether there were any. */
  expire(now: Millis): boolean {
    const over = this.all.filter(({ state, expiresAt }) => state !== "DEPRECATED" && expiresAt <= now);
    for (const locator of over) Object.assign(locator, { state: "DEPRECATED", deprecatedAt: now, listed: false });
    return over.length > 0;
  }

  get nextExpiry(): Millis {
    return Math.min(...this.all.map(({ state, expiresAt }) => state === "DEPRECATED" ? Infinity : expiresAt));
  }

  /** Forgets the unlisted locators beyond the bound, oldest first, and the deprecated ones once another is ACTIVE. */
  prune(inUse: PeerLocator | undefined): void {
    const replaced = inUse?.state === "ACTIVE";
    const spare = this.all.filter((locator) => !locator.listed && locator !== inUse).sort((a, b) =>
      b.seenAt - a.seenAt
    );
    for (const [place, locator] of spare.entries()) {
      if (place >= MAX_UNLISTED || (replaced && locator.state === "DEPRECATED" && place > 0)) {
        this.#all = this.#all.toSpliced(this.#all.indexOf(locator), 1);
      }
    }
  }

  #revive(endpoint: Endpoint): PeerLocator {
    const known = this.find(endpoint);
    if (known?.state === "DEPRECATED") known.state = "UNVERIFIED";
    if (known) return known;
    const locator: PeerLocator = {
      endpoint,
      state: "UNVERIFIED",
      listed: false,
      preferred: false,
      traffic: "both",
      expiresAt: Infinity,
      seenAt: -1,
      kind: "peer-reflexive",
      priority: candidatePriority("peer-reflexive", 0),
    };
    this.#all = this.#all.concat(locator);
    return locator;
  }
}
