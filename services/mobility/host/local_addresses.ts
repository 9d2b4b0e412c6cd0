import { extract } from "../../../shared/nat64/prefix.ts";
import { synthesize } from "../../../shared/nat64/routes.ts";
import { FAR_AWAY } from "../../../shared/net/far_away.ts";
import { isLocator } from "../../../shared/net/hearsay.ts";
import { type IpAddress, ipFamily } from "../../../shared/net/ip.ts";
import { LsiPool } from "../../../shared/net/lsi.ts";
import type { Prefix } from "../../../shared/net/prefix.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { FlapDamper } from "./flap_damper.ts";
import type { Kernel, KernelAddress, KernelRoute, Link } from "./kernel.ts";
import { overlayLinks } from "./overlay_links.ts";
import { ranked } from "./ranking.ts";
import { reversePathProblem } from "./reverse_path.ts";

export const MAX_LOCAL_ADDRESSES = 8;
const MAX_CACHED_DESTINATIONS = 4096;

/** The metric of an interface whose default route only a rule for its source address selects. */
const BY_RULE_METRIC = 2 ** 32;

/** The kinds of tunnel that do not name their ends. */
const tunnelKinds = new Set(["tun", "wireguard", "ovpn", "ovpn-dco", "xfrm"]);

export interface LocalAddress {
  readonly address: IpAddress;
  readonly link: Link;
  readonly expiresAt: Millis;
  /** Its interface's place in `mobility.prefer`; after all of those if it has none, and last if it is excluded. */
  readonly userRank: number;
  readonly excluded: boolean;
  readonly deprecated: boolean;
  readonly tunnel: boolean;
  /** The metric of its interface's default route, or Infinity without one. */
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

/** A NAT64 prefix, and the interface by which it is reached. */
export interface Translator {
  readonly ifindex: number;
  readonly prefix: Prefix;
}

/** This host's addresses, and the ways out of it. */
export class LocalAddresses {
  readonly #context: Context;
  readonly #kernel: Kernel;
  readonly #exits = new Map<string, Exit[]>();
  #dampers = new Map<number, FlapDamper>();
  #links = new Map<number, Link>();
  #overlay = new Set<number>();
  #live = new Map<IpAddress, LocalAddress>();
  #own = new Set<IpAddress>();
  #lsis!: LsiPool;
  #translators: readonly Translator[] = [];
  /** The addresses that are fit to use and to announce, the best first. */
  fit: LocalAddress[] = [];
  /** The fit addresses that a VPN's rule keeps from the internet. Only peers that they can still reach are told of them. */
  behindVpn: LocalAddress[] = [];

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
    const live = [...this.#links.values()].filter((link) => link.running && !this.#isOverlay(link.index))
      .flatMap((link) => this.#describe(link, addresses.filter((own) => own.ifindex === link.index && !own.tentative)));
    this.#live = new Map(live.toReversed().map((local) => [local.address, local]));
    const fit = [...this.#live.values()].reverse().filter((local) => this.#isFit(local, live));
    this.fit = ranked(fit, (local) => [local.userRank, local.tunnel, local.metric, local.link.index])
      .slice(0, MAX_LOCAL_ADDRESSES);
    this.behindVpn = this.fit.filter((local) => {
      const [farAway, ifindex] = [FAR_AWAY[ipFamily(local.address)], local.link.index];
      const route = this.#routeBy(farAway, ifindex, local.address);
      return route && !this.#obeyingRules(farAway, route, { local, ifindex, kernelChoice: false });
    });
  }

  /** From now on an interface's IPv6 addresses reach IPv4 ones, through the first of its prefixes. */
  useNat64(translators: readonly Translator[]): void {
    this.#translators = translators;
    this.#exits.clear();
  }

  /**
   * Whether an address can be a locator: it is not a HIT, an LSI, a group, an address that means something only on one
   * link or host, or an IPv4 address dressed in a NAT64 prefix.
   */
  isLocator(address: IpAddress): boolean {
    return isLocator(address, this.#lsis) && !extract(this.#translators.map(({ prefix }) => prefix), address);
  }

  /** Every address of this host, on whatever interface and in whatever state. */
  get own(): IpAddress[] {
    return [...this.#own];
  }

  isOwn(address: IpAddress): boolean {
    return this.#own.has(address);
  }

  /** The exits that have a default route of this family. */
  defaultExits(family: 4 | 6): Exit[] {
    return this.#routedExits(FAR_AWAY[family]);
  }

  /** The router that IPv4 packets go to by default, and this host's address towards it. */
  defaultGateway(): { gateway: IpAddress; local: IpAddress } | undefined {
    const gateway = this.#kernel.route(FAR_AWAY[4])?.gateway;
    const exit = this.defaultExits(4).find(({ kernelChoice }) => kernelChoice);
    return gateway && exit && { gateway, local: exit.local.address };
  }

  /** The exits to a destination: by a route, and then through a NAT64. */
  exitsTo(destination: IpAddress): Exit[] {
    if (this.#translators.length === 0 || ipFamily(destination) === 6) return this.#routedExits(destination);
    const all = (): Exit[] => [...this.#routedExits(destination), ...this.#translatedExits(destination)];
    return this.#cached(`${destination} with NAT64`, all);
  }

  /** One exit to a destination on each interface that the routing table would not pick. */
  standbyExitsTo(destination: IpAddress): Exit[] {
    const others = this.#routedExits(destination).filter(({ kernelChoice }) => !kernelChoice);
    return [...Map.groupBy(others, ({ ifindex }) => ifindex).values()].map(([first]) => first);
  }

  /** A translator is no way round the TUN device, or round a VPN that a rule has chosen for the destination. */
  #translatedExits(destination: IpAddress): Exit[] {
    const chosen = this.#kernel.route(destination);
    if (chosen && (chosen.byRule || !chosen.leavesHost || this.#isOverlay(chosen.ifindex))) return [];
    return [...Map.groupBy(this.#translators, ({ ifindex }) => ifindex)].flatMap(([by, [{ prefix }]]) => {
      const synthetic = synthesize(prefix, destination, this.#lsis);
      const exits = synthetic ? this.#routedExits(synthetic).filter(({ ifindex }) => ifindex === by) : [];
      return exits.map((exit) => ({ ...exit, kernelChoice: false }));
    });
  }

  /** An exit for each fit address that has a route to the destination, and none if that lies in the TUN device. */
  #routedExits(destination: IpAddress): Exit[] {
    return this.#cached(destination, () => this.#lookUpExits(destination));
  }

  #lookUpExits(destination: IpAddress): Exit[] {
    const chosen = this.#kernel.route(destination);
    const loops = chosen &&
      (!chosen.leavesHost || this.#links.get(chosen.ifindex ?? 0)?.name === this.#context.settings.forwarder.device);
    return loops ? [] : this.fit.flatMap((local) => {
      const ifindex = local.link.index;
      if (ipFamily(local.address) !== ipFamily(destination)) return [];
      if (chosen?.ifindex === ifindex) return { local, ifindex, kernelChoice: true };
      const route = this.#routeBy(destination, ifindex, local.address);
      return route && this.#obeyingRules(destination, route, { local, ifindex, kernelChoice: false }) || [];
    });
  }

  #cached(key: string, find: () => Exit[]): Exit[] {
    let exits = this.#exits.get(key);
    if (exits) return exits;
    if (this.#exits.size >= MAX_CACHED_DESTINATIONS) this.#exits.clear();
    this.#exits.set(key, exits = find());
    return exits;
  }

  /** The way back from an address at which a peer has reached this host, be it fit or not. */
  exitFrom(source: IpAddress, destination: IpAddress, arrivedBy?: number): Exit | undefined {
    const usual = this.exitsTo(destination).find(({ local }) => local.address === source);
    const local = this.#live.get(source) ?? (source.startsWith("127.") ? this.#live.get(LOOPBACK) : undefined);
    if (usual || !local || ipFamily(source) !== ipFamily(destination)) return usual;
    const route = (arrivedBy && this.#routeBy(destination, arrivedBy, source)) ||
      this.#kernel.route(destination, { source });
    const ifindex = route?.ifindex ?? arrivedBy ?? local.link.index;
    if (!route || this.#isOverlay(ifindex) || !this.#links.get(ifindex)?.running) return undefined;
    const exit = { local: { ...local, address: source }, ifindex, kernelChoice: !local.deprecated };
    return this.#obeyingRules(destination, route, exit);
  }

  /** A setting of this host that keeps an address from working, as the kernel has it now. */
  problemOf(local: LocalAddress): string | undefined {
    const { address, link, metric } = local;
    if (ipFamily(address) !== 4 || metric === Infinity) return undefined;
    const wayBack = this.#kernel.route(FAR_AWAY[4], { source: address })?.ifindex ?? link.index;
    const isStandby = wayBack !== link.index && this.defaultExits(4).some(({ ifindex }) => ifindex === link.index);
    return isStandby ? reversePathProblem(link, this.#kernel) : undefined;
  }

  /**
   * A packet that names its interface slips past a rule whose table has no route by that interface, and so out of a VPN.
   * Such an exit yields to the VPN's own address or, if there is none, takes the VPN's interface.
   */
  #obeyingRules(destination: IpAddress, route: KernelRoute, exit: Exit): Exit | undefined {
    const { local } = exit;
    const ruled = route.byRule ? undefined : this.#kernel.route(destination, { source: local.address });
    const link = ruled?.byRule && ruled.leavesHost ? this.#links.get(ruled.ifindex ?? 0) : undefined;
    if (!link || link.index === exit.ifindex || this.#isOverlay(link.index)) return exit;
    if (this.#isExcluded(link) || placeIn(this.#context.settings.mobility.prefer, local.link) >= 0) return exit;
    const hasOwn = this.fit.some((own) => own.link === link && ipFamily(own.address) === ipFamily(destination));
    return hasOwn || !link.running ? undefined : { ...exit, ifindex: link.index };
  }

  #readLinks(): void {
    const now = this.#context.clock.now();
    const [before, dampers] = [this.#links, this.#dampers];
    this.#links = new Map(this.#kernel.links().map((link) => [link.index, link]));
    this.#overlay = overlayLinks([...this.#links.values()], this.#context.settings.forwarder.device, this.#kernel);
    this.#dampers = new Map();
    for (const { index, running } of this.#links.values()) {
      const damper = dampers.get(index) ?? new FlapDamper();
      if (running) damper.recovered(now);
      else if (before.get(index)?.running) damper.failed(now);
      this.#dampers.set(index, damper);
    }
  }

  #describe(link: Link, addresses: KernelAddress[]): LocalAddress[] {
    const { prefer } = this.#context.settings.mobility;
    const excluded = this.#isExcluded(link);
    const place = placeIn(prefer, link);
    const shared = {
      link,
      excluded,
      userRank: excluded ? Infinity : place >= 0 ? place : prefer.length,
      tunnel: link.tunnelEnds !== undefined || tunnelKinds.has(link.kind ?? ""),
      metric: this.#defaultMetric(
        link,
        addresses.map(({ address }) => address).filter((own) => this.#mayBeSource(own)),
      ),
      damper: this.#dampers.get(link.index)!,
    };
    const now = this.#context.clock.now();
    return addresses.map(({ address, deprecated, lifetime = Infinity }) => (
      { ...shared, address, deprecated, expiresAt: now + seconds(lifetime) }
    ));
  }

  /** The metric of a link's default route: IPv4's where there is one, since the two families' metrics cannot be compared. */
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

  #isExcluded(link: Link): boolean {
    const { include, exclude } = this.#context.settings.mobility;
    return placeIn(exclude, link) >= 0 || (include.length > 0 && placeIn(include, link) < 0);
  }

  /** An address on a real link is no LSI, even where that link's network overlaps the LSI prefix. */
  #mayBeSource(own: IpAddress): boolean {
    return this.isLocator(own) || this.#lsis.contains(own);
  }

  #isFit(local: LocalAddress, live: LocalAddress[]): boolean {
    const { include, prefer } = this.#context.settings.mobility;
    if (local.excluded || !this.#mayBeSource(local.address)) return false;
    // A bridge without a default route serves containers or virtual machines, which no peer is among.
    const named = placeIn([...include, ...prefer], local.link) >= 0;
    if (local.link.kind === "bridge" && local.metric === Infinity && !named) return false;
    const succeeds = (other: LocalAddress): boolean =>
      other.link === local.link && !other.deprecated && this.#mayBeSource(other.address) &&
      ipFamily(other.address) === ipFamily(local.address);
    return !local.deprecated || !live.some(succeeds);
  }

  #routeBy(destination: IpAddress, ifindex: number, source?: IpAddress): KernelRoute | undefined {
    const route = this.#kernel.route(destination, { source, ifindex });
    if (route?.leavesHost && (route.ifindex ?? ifindex) === ifindex) return route;
    // Given a source, IPv6 takes the interface only as a hint.
    return route && source && ipFamily(source) === 6 ? this.#routeBy(destination, ifindex) : undefined;
  }

  #isOverlay(ifindex: number | undefined): boolean {
    return this.#overlay.has(ifindex ?? 0);
  }
}

const LOOPBACK = "127.0.0.1" as IpAddress;

/** The index of the first pattern that matches the interface's name, or -1. */
function placeIn(patterns: readonly string[], { name }: Link): number {
  return patterns.findIndex((pattern) =>
    new RegExp(`^${pattern.replace(/[^\w*]/g, "\\$&").replaceAll("*", ".*")}$`).test(name)
  );
}
