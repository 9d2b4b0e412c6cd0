import { PeerList } from "../../../shared/config/peer_list.ts";
import { dnsEndpoint } from "../../../shared/config/sections/dns.ts";
import { INTERNET } from "../../../shared/config/sections/routing.ts";
import { DEVICE_DNS_ADDRESS } from "../../../shared/net/device_dns.ts";
import { type Hit, hitPrefixes, hitVersion, isHit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { prefixFamily } from "../../../shared/net/prefix.ts";
import { LsiPool } from "../../../shared/net/lsi.ts";
import type { Path } from "../../../shared/net/path.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { DevicePlan, Machine } from "./machine.ts";
import type { LsiEntry } from "../plane/orders.ts";

/** The local DNS server's address is the one behind the TUN device. */
export function answersDns({ dns: { listen } }: Context["settings"]): boolean {
  return Boolean(listen) && dnsEndpoint(listen)?.address === DEVICE_DNS_ADDRESS;
}

/** The IPv4 prefixes that lead into the TUN device: the LSIs, and the local DNS server's address if it lies apart. */
export function lsiPrefixes(settings: Context["settings"]): string[] {
  const { lsi_prefix } = settings;
  const liesApart = answersDns(settings) && !new LsiPool(lsi_prefix).contains(DEVICE_DNS_ADDRESS);
  return liesApart ? [lsi_prefix, `${DEVICE_DNS_ADDRESS}/32`] : [lsi_prefix];
}

/** What else leads into the TUN device. */
export interface RoutingWishes {
  /** Each subnet, or "internet", with the identity that its gateway knows and this host's address in its network. */
  readonly ways: readonly { subnet: string; local?: Hit; address?: IpAddress }[];
  /** Absent until signaling has named them. The device then keeps the networks and subnets that it has. */
  readonly networks?: DevicePlan["networks"];
}

/** This node's HITs and LSIs: on the TUN device, as the source of each route, and in the packet threads. */
export class Addressing {
  #identities: readonly { name: string; hit: Hit }[] = [];
  readonly #lsis = new Map<Hit, IpAddress>();
  readonly #holders = new Map<IpAddress, Hit>();
  #routing: RoutingWishes = { ways: [] };
  /** The LSIs and the members' addresses. */
  #pools: readonly LsiPool[] = [];
  #configured = "";

  constructor(private readonly context: Context, private readonly machine: Machine) {}

  isLocal(hit: Hit): boolean {
    return this.#identities.some((identity) => identity.hit === hit);
  }

  /** Says, and counts, that a path ends at a HIT, an LSI or a member, where its packets would be wrapped again and again. */
  leadsIntoTunnel({ remote: { address } }: Path): boolean {
    const isInside = this.#pools.some((pool) => pool.contains(address));
    const loops = isHit(address) || (isInside && !this.machine.device.isOnRealNetwork?.(address));
    if (loops) this.context.counters.drop("path-loops");
    return loops;
  }

  /** The HIT that programs use towards a peer. */
  sourceFor(peer: Hit): Hit | undefined {
    const name = PeerList.of(this.context.settings).byHit(peer)?.identity;
    const usable = this.#identities.filter(({ hit }) => hitVersion(hit) === hitVersion(peer));
    return (usable.find((identity) => identity.name === name) ?? usable[0])?.hit;
  }

  /** Says whether they have changed. */
  setIdentities(identities: readonly { name: string; hit: Hit }[]): boolean {
    if (JSON.stringify(identities) === JSON.stringify(this.#identities)) return false;
    this.#identities = identities;
    this.reload();
    this.machine.planes.whenStarted(() => this.context.ready());
    return true;
  }

  setRouting(routing: RoutingWishes): void {
    this.#routing = routing;
    this.#configure();
  }

  setLsis(entries: readonly LsiEntry[]): void {
    let changesDevice = false;
    for (const { hit, lsi } of entries) {
      this.#lsis.delete(this.#holders.get(lsi) ?? hit);
      this.#holders.delete(this.#lsis.get(hit) ?? lsi);
      this.#lsis.set(hit, lsi);
      this.#holders.set(lsi, hit);
      changesDevice ||= this.isLocal(hit) || this.sourceFor(hit) !== this.#identities[0]?.hit;
    }
    this.machine.planes.tellAll({ kind: "lsis", entries });
    if (changesDevice) this.#configure();
  }

  reload(): void {
    const { peers, access, rendezvous: { serve, relay } } = this.context.settings;
    const named = [...peers.map(({ hit }) => hit), ...access.allow.filter((hit): hit is Hit => hit !== "any")];
    const locals = this.#identities.map(({ hit }) => hit);
    this.machine.planes.tellAll({ kind: "policy", policy: { locals, named, serves: serve || relay, relays: relay } });
    this.#configure();
  }

  /** Until signaling has spoken, the device keeps what an earlier forwarder left on it. */
  #configure(): void {
    const prefixes = [this.context.settings.lsi_prefix, ...this.#routing.networks?.map(({ prefix }) => prefix) ?? []];
    this.#pools = prefixes.map((prefix) => new LsiPool(prefix));
    if (this.#identities.length === 0) return;
    const plan = this.#plan();
    const text = JSON.stringify(plan);
    if (text !== this.#configured) this.machine.device.configure(plan);
    this.#configured = text;
  }

  /** Both HIT prefixes lead into the device whatever the identities, so that nothing for a HIT leaves in the clear. */
  #plan(): DevicePlan {
    const { settings } = this.context;
    const hits = this.#identities.map(({ hit }) => hit);
    const firstOf = (version: number): Hit | undefined => hits.find((hit) => hitVersion(hit) === version);
    const routes: { prefix: string; source?: IpAddress }[] = [
      { prefix: hitPrefixes[1], source: firstOf(1) },
      { prefix: hitPrefixes[2], source: firstOf(2) },
      ...lsiPrefixes(settings).map((prefix) => ({ prefix, source: this.#lsis.get(hits[0]) })),
    ];
    for (const { hit, identity } of settings.peers) {
      const source = identity === undefined ? undefined : this.sourceFor(hit);
      if (source && source !== firstOf(hitVersion(hit))) routes.push({ prefix: `${hit}/128`, source });
    }
    for (const [hit, lsi] of this.#lsis) {
      const local = this.sourceFor(hit);
      const source = local && local !== hits[0] && !this.isLocal(hit) ? this.#lsis.get(local) : undefined;
      if (source) routes.push({ prefix: `${lsi}/32`, source });
    }
    return { addresses: [...hits, ...hits.flatMap((hit) => this.#lsis.get(hit) ?? [])], routes, ...this.#routedPlan() };
  }

  #routedPlan(): Pick<DevicePlan, "networks" | "subnets" | "offers" | "exit"> {
    const { ways, networks } = this.#routing;
    const first = this.#identities[0].hit;
    const subnets = ways.filter(({ subnet }) => subnet !== INTERNET).map(({ subnet, local = first, address }) => ({
      prefix: subnet,
      source: prefixFamily(subnet) === 6 ? local : address ?? this.#lsis.get(local),
    }));
    const [exit] = ways.filter(({ subnet }) => subnet === INTERNET).map(({ local = first }) => ({
      ipv4: this.#lsis.get(local),
      ipv6: local,
    }));
    return { networks, subnets: networks && subnets, offers: this.context.settings.routing.offer, exit };
  }
}
