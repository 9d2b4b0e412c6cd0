import { isUnicast } from "../../../shared/config/address.ts";
import { isHit } from "../../../shared/net/hit.ts";
import { type IpAddress, ipFamily } from "../../../shared/net/ip.ts";
import { LsiPool } from "../../../shared/net/lsi.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { FlapDamper } from "./flap_damper.ts";
import type { Kernel, KernelAddress, KernelRoute, Link } from "./kernel.ts";
import { ranked } from "./ranking.ts";

export const MAX_LOCAL_ADDRESSES = 8;
const MAX_CACHED_DESTINATIONS = 4096;

/** Reserved addresses that only a default route leads to. They are looked up, and nothing is sent to them. */
const FAR_AWAY = { 4: "192.88.99.1" as IpAddress, 6: "2001:2::1" as IpAddress };

/** The metric of an interface whose default route only a rule for its source address selects. */
const BY_RULE_METRIC = 2 ** 32;

const tunnelKinds = new Set(["tun", "wireguard", "ipip", "sit", "gre", "ip6gre", "ip6tnl", "vti", "vti6", "xfrm"]);

export interface LocalAddress {
  readonly address: IpAddress;
  readonly link: Link;
  readonly expiresAt: Millis;
  /** Its interface's place in `mobility.prefer`; after all of those if it has none, and last if it is excluded. */
  readonly userRank: number;
  readonly excluded: boolean;
  readonly deprecated: boolean;
  readonly tunnel: boolean;
  /** Of its interface's default route, or Infinity without one. */
  readonly metric: number;
  readonly damper: FlapDamper;
}

/** How packets for one destination can leave this host. */
export interface Exit {
  readonly local: LocalAddress;
  readonly ifindex: number;
  /** The routing table would have picked this interface too. */
  readonly kernelChoice: boolean;
}

/** This host's addresses, and the ways out of it. */
export class LocalAddresses {
  readonly #context: Context;
  readonly #kernel: Kernel;
  readonly #exits = new Map<IpAddress, Exit[]>();
  #dampers = new Map<number, FlapDamper>();
  #links = new Map<number, Link>();
  #live = new Map<IpAddress, LocalAddress>();
  #own = new Set<IpAddress>();
  #lsis!: LsiPool;
  /** Those that are fit to use and to announce, the best first. */
  fit: LocalAddress[] = [];

  constructor(context: Context, kernel: Kernel) {
    this.#context = context;
    this.#kernel = kernel;
    this.refresh();
  }

  refresh(): void {
    const addresses = this.#kernel.addresses();
    this.#lsis = new LsiPool(this.#context.settings.lsi_prefix);
    this.#exits.clear();
    this.#own = new Set(addresses.map(({ address }) => address));
    this.#readLinks();
    const live = [...this.#links.values()].filter((link) => link.running && !this.#isTun(link.index))
      .flatMap((link) => this.#describe(link, addresses.filter((own) => own.ifindex === link.index && !own.tentative)));
    this.#live = new Map(live.toReversed().map((local) => [local.address, local]));
    const fit = [...this.#live.values()].reverse().filter((local) => this.#isFit(local, live));
    this.fit = ranked(fit, (local) => [local.userRank, local.tunnel, local.metric, local.link.index])
      .slice(0, MAX_LOCAL_ADDRESSES);
  }

  /** It can be a locator: not a HIT, an LSI, a group, or an address that means something only on one link or host. */
  isLocator(address: IpAddress): boolean {
    return isUnicast(address) && !isHit(address) && !this.#lsis.contains(address) &&
      !/^(127\.|169\.254\.|fe[89ab][0-9a-f]:|::)/.test(address);
  }

  /** Every address of this host, on whatever interface and in whatever state. */
  get own(): IpAddress[] {
    return [...this.#own];
  }

  isOwn(address: IpAddress): boolean {
    return this.#own.has(address);
  }

  /** One for each fit address whose interface has a route to the destination. None if that leads into the TUN device. */
  exitsTo(destination: IpAddress): Exit[] {
    let exits = this.#exits.get(destination);
    if (exits) return exits;
    const chosen = this.#kernel.route(destination);
    const loops = chosen && (!chosen.leavesHost || this.#isTun(chosen.ifindex));
    exits = loops ? [] : this.fit.flatMap((local) => {
      const ifindex = local.link.index;
      if (ipFamily(local.address) !== ipFamily(destination)) return [];
      const kernelChoice = chosen?.ifindex === ifindex;
      return kernelChoice || this.#routeBy(destination, ifindex, local.address) ? { local, ifindex, kernelChoice } : [];
    });
    if (this.#exits.size >= MAX_CACHED_DESTINATIONS) this.#exits.clear();
    this.#exits.set(destination, exits);
    return exits;
  }

  /** The way back from an address at which a peer has reached this host, be it fit or not. */
  exitFrom(source: IpAddress, destination: IpAddress, arrivedBy?: number): Exit | undefined {
    const usual = this.exitsTo(destination).find(({ local }) => local.address === source);
    const local = this.#live.get(source) ?? (source.startsWith("127.") ? this.#live.get(LOOPBACK) : undefined);
    if (usual || !local) return usual;
    const route = (arrivedBy && this.#routeBy(destination, arrivedBy, source)) ||
      this.#kernel.route(destination, { source });
    const ifindex = route?.ifindex ?? arrivedBy ?? local.link.index;
    if (!route || this.#isTun(ifindex) || !this.#links.get(ifindex)?.running) return undefined;
    return { local: { ...local, address: source }, ifindex, kernelChoice: !local.deprecated };
  }

  #readLinks(): void {
    const now = this.#context.clock.now();
    const [before, dampers] = [this.#links, this.#dampers];
    this.#links = new Map(this.#kernel.links().map((link) => [link.index, link]));
    this.#dampers = new Map();
    for (const { index, running } of this.#links.values()) {
      const damper = dampers.get(index) ?? new FlapDamper();
      if (running) damper.recovered(now);
      else if (before.get(index)?.running) damper.failed(now);
      this.#dampers.set(index, damper);
    }
  }

  #describe(link: Link, addresses: KernelAddress[]): LocalAddress[] {
    const { include, exclude, prefer } = this.#context.settings.mobility;
    const excluded = placeIn(exclude, link) >= 0 || (include.length > 0 && placeIn(include, link) < 0);
    const place = placeIn(prefer, link);
    const shared = {
      link,
      excluded,
      userRank: excluded ? Infinity : place >= 0 ? place : prefer.length,
      tunnel: tunnelKinds.has(link.kind ?? ""),
      metric: this.#defaultMetric(link, addresses.map(({ address }) => address).filter((own) => this.isLocator(own))),
      damper: this.#dampers.get(link.index)!,
    };
    const now = this.#context.clock.now();
    return addresses.map(({ address, deprecated, lifetime = Infinity }) => (
      { ...shared, address, deprecated, expiresAt: now + seconds(lifetime) }
    ));
  }

  /** IPv4's where there is one, since the two families' metrics cannot be compared. */
  #defaultMetric(link: Link, addresses: IpAddress[]): number {
    for (const family of [4, 6] as const) {
      const source = addresses.find((address) => ipFamily(address) === family);
      if (!source) continue;
      const plain = this.#routeBy(FAR_AWAY[family], link.index);
      if (plain) return plain.metric;
      if (this.#routeBy(FAR_AWAY[family], link.index, source)) return BY_RULE_METRIC;
    }
    return Infinity;
  }

  #isFit(local: LocalAddress, live: LocalAddress[]): boolean {
    const { include, prefer } = this.#context.settings.mobility;
    if (local.excluded || !this.isLocator(local.address)) return false;
    // A bridge without a default route serves containers or virtual machines, which no peer is among.
    const named = placeIn([...include, ...prefer], local.link) >= 0;
    if (local.link.kind === "bridge" && local.metric === Infinity && !named) return false;
    const succeeds = (other: LocalAddress): boolean =>
      other.link === local.link && !other.deprecated && this.isLocator(other.address) &&
      ipFamily(other.address) === ipFamily(local.address);
    return !local.deprecated || !live.some(succeeds);
  }

  #routeBy(destination: IpAddress, ifindex: number, source?: IpAddress): KernelRoute | undefined {
    const route = this.#kernel.route(destination, { source, ifindex });
    if (route?.leavesHost && (route.ifindex ?? ifindex) === ifindex) return route;
    // Given a source, IPv6 takes the interface only as a hint.
    return route && source && ipFamily(source) === 6 ? this.#routeBy(destination, ifindex) : undefined;
  }

  #isTun(ifindex: number | undefined): boolean {
    return this.#links.get(ifindex ?? 0)?.name === this.#context.settings.forwarder.device;
  }
}

const LOOPBACK = "127.0.0.1" as IpAddress;

/** The index of the first pattern that matches the interface's name, or -1. */
function placeIn(patterns: readonly string[], { name }: Link): number {
  return patterns.findIndex((pattern) =>
    new RegExp(`^${pattern.replace(/[^\w*]/g, "\\$&").replaceAll("*", ".*")}$`).test(name)
  );
}
