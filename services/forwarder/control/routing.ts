import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { RouteStatus } from "../../../shared/bus/contract/forwarder.ts";
import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import { ownAddresses } from "../../../shared/bus/contract/mobility.ts";
import { networkRoutes } from "../../../shared/bus/contract/network.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { PeerList } from "../../../shared/config/peer_list.ts";
import { declines, INTERNET } from "../../../shared/config/sections/routing.ts";
import { type Hit, parseHit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Millis, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { type PrefixEntry, type PrefixTable, prefixTable } from "../memory/prefix_table.ts";
import type { Addressing } from "./addressing.ts";
import { Failover, type GatewayGroup } from "./failover.ts";
import type { GatewayWatch } from "./gateway_watch.ts";
import type { Machine } from "./machine.ts";
import { Members } from "./members.ts";
import { offersOf } from "./offers.ts";

/** How often the hubs are asked for an exit whose name is not known. */
const EXIT_SEARCH_INTERVAL: Millis = 3000;

interface Route {
  /** A prefix, or "internet". */
  readonly subnet: string;
  readonly network?: Hit;
  readonly gateways: readonly Hit[];
  readonly declined?: boolean;
}

/** Joins the routes of the settings and of the networks, and hands them to the packet threads and the device. */
export class Routing {
  readonly members: Members;
  readonly #failover: Failover;
  readonly #timers: Timers<"exit">;
  /** Absent until signaling, and mobility, have spoken. */
  #ofNetworks: BodyOf<typeof networkRoutes>["routes"] | undefined;
  #own: readonly IpAddress[] | undefined;
  /** The peers that have an association, and whose certificates make them no gateway. */
  readonly #disproved = new Set<Hit>();
  #routes: (Route & { group?: GatewayGroup })[] = [];
  /** What the routes were last made from, beside the settings and the networks' routes. */
  #basis = "";
  #exitSetting?: string;

  constructor(
    private readonly context: Context,
    private readonly machine: Machine,
    private readonly addressing: Addressing,
    private readonly watch: GatewayWatch,
  ) {
    this.#timers = new Timers(context.clock);
    this.#exitSetting = context.settings.routing.exit;
    this.#failover = new Failover(context, watch, () => this.#tellPlanes());
    this.members = new Members(context, machine, () => this.#basis === this.#currentBasis() || this.#build());
    context.bus.on(networkRoutes, ({ routes }) => {
      if (JSON.stringify(routes) === JSON.stringify(this.#ofNetworks)) return;
      this.#ofNetworks = routes;
      this.#build();
    });
    context.bus.on(ownAddresses, ({ addresses }) => {
      this.#own = addresses;
      if (context.settings.routing.offer.includes(INTERNET)) this.#tellOffers();
    });
  }

  /** The settings or the identities have changed. */
  reload(): void {
    const { exit } = this.context.settings.routing;
    if (exit !== this.#exitSetting) this.watch.forget();
    this.#exitSetting = exit;
    this.members.reload();
    this.#tellOffers();
    this.#build();
  }

  /** Comes before the packet threads get the SAs, so that held packets leave only for a gateway that is one. */
  setRights(peer: Hit, rights: MemberRights | undefined): void {
    this.members.setAssociated(peer, rights?.memberships ?? []);
    const isDisproved = rights !== undefined && !rights.gatewayFor?.length &&
      !PeerList.of(this.context.settings).names(peer) && this.#isListedGateway(peer);
    if (isDisproved === this.#disproved.has(peer)) return;
    if (isDisproved) this.#disproved.add(peer);
    else this.#disproved.delete(peer);
    this.#build();
  }

  gatewaysUsed(index: number): void {
    this.#failover.used(index);
  }

  status(offset: number, most: number): { routes: RouteStatus[]; totalRoutes: number } {
    const routes = this.#routes.slice(offset, offset + most).map(({ subnet, network, gateways, group }) => ({
      subnet,
      network,
      gateway: group?.chosen?.peer,
      gateways: [...gateways],
      state: group ? this.#failover.state(group) : "declined",
    }));
    return { routes, totalRoutes: this.#routes.length };
  }

  #isListedGateway(peer: Hit): boolean {
    return this.#ofNetworks?.some(({ gateways }) => gateways.includes(peer)) ?? false;
  }

  #currentBasis(): string {
    return JSON.stringify([this.#exit({ asks: false }), this.members.usable]);
  }

  #exit(options: { asks: boolean }): Hit | undefined {
    const { settings, settings: { routing: { exit } } } = this.context;
    if (exit === undefined) return undefined;
    return parseHit(exit) ?? PeerList.of(settings).byName(exit)?.hit ?? this.members.named(exit, options);
  }

  #searchExit(): void {
    if (this.context.settings.routing.exit === undefined || this.#exit({ asks: true })) return;
    this.#timers.set("exit", EXIT_SEARCH_INTERVAL, () => this.#searchExit());
  }

  /** A subnet has one route. What this host offers itself comes first, then the settings, then the networks in turn. */
  #gather(): Route[] {
    const { routing, peers } = this.context.settings;
    const exit = this.#exit({ asks: false });
    const routes = new Map<string, Route>();
    if (routing.exit !== undefined) routes.set(INTERNET, { subnet: INTERNET, gateways: exit ? [exit] : [] });
    for (const { hit, routes: subnets } of peers) {
      for (const subnet of subnets ?? []) {
        routes.set(subnet, { subnet, gateways: [...routes.get(subnet)?.gateways ?? [], hit] });
      }
    }
    for (const { subnet, network, gateways } of this.#ofNetworks ?? []) {
      if (subnet === INTERNET || routes.has(subnet)) continue;
      const proven = gateways.filter((hit) => !this.#disproved.has(hit));
      routes.set(subnet, { subnet, network, gateways: proven, declined: declines(routing, subnet) });
    }
    for (const subnet of routing.offer) if (subnet !== INTERNET) routes.delete(subnet);
    return [...routes.values()];
  }

  #build(): void {
    const before = new Map(this.#routes.map(({ subnet, group }) => [subnet, group]));
    const groups = new Map<string, GatewayGroup>();
    this.#routes = this.#gather().map((route) => {
      if (route.declined) return route;
      const name = `${route.subnet === INTERNET} ${route.gateways}`;
      if (!groups.has(name)) groups.set(name, this.#groupOf(route, before.get(route.subnet)));
      return { ...route, group: groups.get(name) };
    });
    this.#basis = this.#currentBasis();
    this.#failover.groups = [...groups.values()];
    this.#tellPlanes(this.#table());
    this.#tellDevice();
    this.#searchExit();
  }

  /** The gateway in use stays in use, if it still is one. */
  #groupOf({ subnet, gateways }: Route, before: GatewayGroup | undefined): GatewayGroup {
    const keys = gateways.flatMap((peer): AssociationKey[] => {
      const local = this.addressing.sourceFor(peer);
      return local && local !== peer ? [{ local, peer }] : [];
    });
    const chosen = keys.find(({ peer }) => peer === before?.chosen?.peer) ?? keys[0];
    return { keys, isExit: subnet === INTERNET, chosen, usedAt: before?.usedAt ?? -Infinity };
  }

  /** This host's own offers are holes, so that no peer speaks for them. */
  #table(): PrefixTable<number> {
    const indexes = new Map(this.#failover.groups.map((group, index) => [group, index]));
    const offered = this.context.settings.routing.offer.filter((subnet) => subnet !== INTERNET);
    return prefixTable([
      ...this.#routes.flatMap(({ subnet, group }) => {
        const prefixes = subnet === INTERNET ? ["0.0.0.0/0", "::/0"] : [subnet];
        return group ? prefixes.map((prefix): PrefixEntry<number> => [prefix, indexes.get(group)]) : [];
      }),
      ...offered.map((subnet): PrefixEntry<number> => [subnet, undefined]),
    ]);
  }

  #tellPlanes(routes?: PrefixTable<number>): void {
    const gateways = this.#failover.groups.map(({ keys, chosen, isExit }) => ({
      all: keys.map(({ peer }) => peer),
      chosen,
      isExit,
    }));
    this.machine.planes.tellAll({ kind: "routes", routes, gateways });
  }

  #tellOffers(): void {
    this.machine.planes.tellAll({ kind: "offers", offers: offersOf(this.context.settings.routing.offer, this.#own) });
  }

  #tellDevice(): void {
    const { usable } = this.members;
    const ways = this.#routes.flatMap(({ subnet, network, group }) => {
      const address = usable.find((view) => view.network === network)?.member.ipv4;
      return group ? [{ subnet, local: group.chosen?.local, address }] : [];
    });
    const networks = usable.map(({ ipv4, member }) => ({ prefix: ipv4, address: member.ipv4 }));
    this.addressing.setRouting({ ways, networks: this.#ofNetworks && networks });
  }
}
