import type { BusClient } from "../../shared/bus/client.ts";
import type { Replica } from "../../shared/bus/contract/lifecycle.ts";
import type { ServiceName } from "../../shared/bus/declare.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { formatEndpoint } from "../../shared/net/path.ts";
import { isAlias } from "../../shared/net/stand_in.ts";
import { wantedServices } from "../../shared/runtime/services.ts";
import { WebSocketEnds, type WebSocketStatus } from "../client/web_sockets.ts";
import { type CallerStatus, explainCallers } from "./callers.ts";
import { type OwnNetwork, ownNetwork } from "./networks.ts";
import { type PeerStatus, peerStatuses } from "./peer.ts";
import { duplicateProblem, forwarderProblems, type HostStatus, hostStatus } from "./problems.ts";
import { askServices } from "./replies.ts";
import { gatherRouting, type RoutingStatus } from "./subnets.ts";

export type { PeerStatus };

/** The JSON of `hipnet status`. What is not known is null. */
export interface Status extends RoutingStatus {
  hit: Hit | null;
  services: Omit<Replica, "events" | "drops">[];
  peers: PeerStatus[];
  hits: Hit[];
  lsi: string | null;
  node: string;
  networks: OwnNetwork[];
  callers: CallerStatus[];
  /** What is wrong with this host or with a peer's identity just now, each as "cause; fix". */
  problems: string[];
  addresses: { address: string; interface: string; problem: string | null }[];
  /** Services that should run and do not answer. */
  missing: ServiceName[];
  registrations: {
    server: string;
    types: string[];
    reflexive: string | null;
    relayed: string | null;
    problem: string | null;
  }[];
  forwarder: {
    device: string;
    mtu: number;
    workers: number;
    cipher_library: string;
    offloads: { tun: boolean; udp: boolean };
    guarded: boolean;
    host: HostStatus | null;
  } | null;
  dns: { listening: string | null; upstream: string[]; systemd_resolved: boolean; problem: string | null } | null;
  /** Null while that service is not running. */
  websocket: WebSocketStatus | null;
  /** By service, and then by reason or kind, summed over the replicas. */
  drops: Record<string, Record<string, number>>;
  events: Record<string, Record<string, number>>;
}

function sums(replicas: readonly Replica[], kind: "drops" | "events"): Status["drops"] {
  const totals: Status["drops"] = {};
  for (const replica of replicas) {
    const ofService = totals[replica.name] ??= {};
    for (const [name, count] of Object.entries(replica[kind])) ofService[name] = (ofService[name] ?? 0) + count;
  }
  return totals;
}

/** Merges what the services know. `settings` adds the listed peers that have no association, and their names. */
export async function gatherStatus(bus: BusClient, settings: Settings): Promise<Status> {
  const replies = await askServices(bus, settings.peers.map(({ hit }) => hit));
  const { replicas, signaling, forwarder, mobility, resolver, networks } = replies;
  const count = (service: ServiceName): number => replicas.filter(({ name }) => name === service).length;
  const hits = signaling[0]?.hits ?? [];
  const lsis = new Map(resolver.flatMap((reply) => reply.lsis.map(({ hit, lsi }) => [hit, lsi] as const)));
  const peers = peerStatuses(replies, settings, lsis);
  const byHit = new Map(peers.map((peer) => [peer.hit, peer]));
  const hubs = networks.flatMap(({ charter }) => charter.hubs);
  const nameOf = (hit: Hit): string | undefined => byHit.get(hit)?.name ?? hubs.find((hub) => hub.hit === hit)?.name;
  const registrations = new Map(
    signaling.flatMap((page) => page.registrations.map((view) => [`${view.local} ${view.server}`, view] as const)),
  );
  const [fast, dns] = [forwarder.at(0), resolver.at(0)];
  // A service can be listed on the bus and yet fail to answer, and then nothing that it would report is known.
  const silent: Partial<Record<ServiceName, boolean>> = {
    signaling: signaling.length === 0,
    forwarder: !fast,
    mobility: mobility.length === 0,
  };
  const addresses = (mobility[0]?.addresses ?? []).map((entry) => ({ ...entry, problem: entry.problem ?? null }));
  const routing = await gatherRouting(bus, settings, fast, nameOf);
  const ends = count("websocket") > 0 ? await WebSocketEnds.ask(bus) : new WebSocketEnds();
  return ends.reveal<Status>({
    hit: hits[0] ?? null,
    services: replicas.map(({ name, pid, events: _events, drops: _drops, ...rest }) => ({ name, pid, ...rest })),
    peers,
    hits,
    lsi: lsis.get(hits[0]) ?? null,
    node: bus.node,
    networks: networks.map(ownNetwork),
    callers: explainCallers(replies.callers, { settings, own: hits[0], peers: byHit, networks }),
    ...routing,
    problems: [
      ...networks.flatMap(({ problem }) => problem ?? []),
      ...routing.routing_problems,
      ...fast ? forwarderProblems(fast) : [],
      ...ends.status?.problem ? [ends.status.problem] : [],
      ...new Set(addresses.flatMap(({ problem }) => problem ?? [])),
      ...peers.flatMap(({ name, hit, duplicate_identity: seen }) => seen ? duplicateProblem(name ?? hit, seen) : []),
    ],
    addresses,
    missing: wantedServices(settings).filter((name) => count(name) === 0 || silent[name]),
    registrations: [...registrations.values()].map(({ server, types, reflexive, relayed, problem }) => ({
      server: nameOf(server) ?? server,
      types,
      reflexive: reflexive && !isAlias(reflexive.address) ? formatEndpoint(reflexive) : null,
      relayed: relayed ? formatEndpoint(relayed) : null,
      problem: problem ?? null,
    })),
    forwarder: !fast ? null : {
      device: fast.device,
      mtu: fast.host?.mtu || fast.mtu,
      workers: fast.workers,
      cipher_library: fast.cipherLibrary,
      offloads: fast.offloads,
      guarded: fast.guarded,
      host: hostStatus(fast),
    },
    dns: !dns ? null : {
      listening: dns.listening ? formatEndpoint(dns.listening) : null,
      upstream: dns.upstream.map(formatEndpoint),
      systemd_resolved: dns.systemdResolved,
      problem: dns.problem ?? null,
    },
    websocket: ends.status,
    drops: sums(replicas, "drops"),
    events: sums(replicas, "events"),
  });
}
