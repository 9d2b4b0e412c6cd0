import type { BusClient } from "../../shared/bus/client.ts";
import { associationId, type AssociationKey } from "../../shared/bus/contract/association_key.ts";
import { forwarderStatus } from "../../shared/bus/contract/forwarder.ts";
import type { Replica } from "../../shared/bus/contract/lifecycle.ts";
import { mobilityStatus, type MobilityView } from "../../shared/bus/contract/mobility.ts";
import { LSIS_PER_MESSAGE, resolverStatus } from "../../shared/bus/contract/resolver.ts";
import { type AssociationState, type AssociationView, signalingStatus } from "../../shared/bus/contract/signaling.ts";
import type { ReplyOf, ServiceName } from "../../shared/bus/declare.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../shared/net/path.ts";
import { isAlias, isStandIn } from "../../shared/net/stand_in.ts";
import { dhGroups } from "../../shared/registry/dh_groups.ts";
import { espSuites } from "../../shared/registry/esp_suites.ts";
import { wantedServices } from "../../shared/runtime/services.ts";
import { WebSocketEnds, type WebSocketStatus } from "../client/web_sockets.ts";
import {
  type DuplicateIdentity,
  duplicateIdentity,
  duplicateProblem,
  forwarderProblems,
  type HostStatus,
  hostStatus,
} from "./problems.ts";
import { gatherRouting, type RoutingStatus } from "./subnets.ts";

const PAGE_WITHIN = 5000;

/** A connected peer counts as failed after a silence as long as the one that fails a first base exchange. */
const UNREACHABLE_AFTER = 5000;

/** The JSON of `hipnet status`. What is not known is null. */
export interface Status extends RoutingStatus {
  hit: Hit | null;
  services: Omit<Replica, "events" | "drops">[];
  peers: PeerStatus[];
  hits: Hit[];
  lsi: string | null;
  node: string;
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

export interface PeerStatus {
  name: string | null;
  hit: Hit;
  state: AssociationState;
  lsi: string | null;
  signaling_mode: string | null;
  relayed: boolean;
  locators: { address: string; state: string; preferred: boolean; port: number; lifetime: number | null }[];
  paths: {
    remote: string;
    local: string | null;
    interface: string | null;
    state: string;
    in_use: boolean;
    websocket: boolean;
    relayed: boolean;
    round_trip_ms: number | null;
    problem: string | null;
  }[];
  handovers: number;
  last_handover: { from: string | null; to: string; reason: string; seconds_ago: number } | null;
  local_hit: Hit | null;
  problem: string | null;
  duplicate_identity: DuplicateIdentity | null;
  esp_suite: string | null;
  dh_group: string | null;
  rekeys: number;
  mtu: number | null;
  sent_bytes: number;
  received_bytes: number;
}

interface Page {
  readonly total: number;
  readonly associations: readonly AssociationKey[];
}

/** Every page of every replica. A service that fails to answer gives what it had given until then. */
async function allPages<Reply extends Page>(ask: (offset: number) => Promise<Reply[]>): Promise<Reply[]> {
  const pages: Reply[] = [];
  for (let offset = 0;;) {
    const replies = await ask(offset).catch(() => []);
    pages.push(...replies);
    const unfinished = replies.filter(({ total, associations }) => offset + associations.length < total);
    const step = Math.min(...unfinished.map(({ associations }) => associations.length));
    if (unfinished.length === 0 || step === 0) return pages;
    offset += step;
  }
}

function byAssociation<Item extends AssociationKey>(pages: readonly { associations: Item[] }[]): Map<string, Item> {
  return new Map(pages.flatMap(({ associations }) => associations.map((item) => [associationId(item), item] as const)));
}

function sums(replicas: readonly Replica[], kind: "drops" | "events"): Status["drops"] {
  const totals: Status["drops"] = {};
  for (const replica of replicas) {
    const ofService = totals[replica.name] ??= {};
    for (const [name, count] of Object.entries(replica[kind])) ofService[name] = (ofService[name] ?? 0) + count;
  }
  return totals;
}

type Whereabouts = Pick<PeerStatus, "relayed" | "locators" | "paths" | "handovers" | "last_handover">;

function routeOf({ local, remote }: Path): string {
  return `${local ?? "*"} > ${formatEndpoint(remote)}`;
}

function whereabouts(view?: MobilityView): Whereabouts {
  const last = view?.lastHandover;
  return {
    relayed: view?.relayed ?? false,
    locators: view?.locators.map((locator) => ({ ...locator, lifetime: locator.lifetime ?? null })) ?? [],
    paths: (view?.paths ?? []).map((entry) => ({
      remote: formatEndpoint(entry.path.remote),
      local: !isStandIn(entry.path.remote) && entry.path.local || null,
      interface: !isStandIn(entry.path.remote) && entry.interface || null,
      websocket: isStandIn(entry.path.remote),
      state: entry.state,
      in_use: entry.inUse,
      relayed: entry.relayed,
      round_trip_ms: entry.roundTrip ?? null,
      problem: entry.problem ?? null,
    })),
    handovers: view?.handovers ?? 0,
    last_handover: !last ? null : {
      from: last.from ? routeOf(last.from) : null,
      to: routeOf(last.to),
      reason: last.reason,
      seconds_ago: Math.round(last.age) / 1000,
    },
  };
}

async function askResolver(bus: BusClient, hits: Hit[]): Promise<ReplyOf<typeof resolverStatus>[]> {
  const replies: ReplyOf<typeof resolverStatus>[] = [];
  for (let i = 0; i === 0 || i < hits.length; i += LSIS_PER_MESSAGE) {
    replies.push(await bus.ask(resolverStatus, { hits: hits.slice(i, i + LSIS_PER_MESSAGE) }));
  }
  return replies;
}

/** Merges what the services know. `settings` adds the listed peers that have no association, and their names. */
export async function gatherStatus(bus: BusClient, settings: Settings): Promise<Status> {
  const replicas = await bus.replicas();
  const count = (service: ServiceName): number => replicas.filter(({ name }) => name === service).length;
  const fromAll = (service: ServiceName) => ({
    timeout: PAGE_WITHIN,
    patience: (replies: unknown[]) => replies.length < count(service) ? PAGE_WITHIN : 0,
  });
  const pagesOf = <Reply extends Page>(service: ServiceName, ask: (offset: number) => Promise<Reply[]>) =>
    count(service) > 0 ? allPages(ask) : [];
  const [signaling, forwarder, mobility] = await Promise.all([
    pagesOf("signaling", (offset) => bus.askAll(signalingStatus, { offset }, fromAll("signaling"))),
    pagesOf("forwarder", (offset) => bus.askAll(forwarderStatus, { offset }, fromAll("forwarder"))),
    pagesOf("mobility", (offset) => bus.askAll(mobilityStatus, { offset }, fromAll("mobility"))),
  ]);

  const hits = signaling[0]?.hits ?? [];
  const names = new Map(settings.peers.map(({ hit, name }) => [hit, name]));
  const associations = Map.groupBy(byAssociation(signaling).values(), ({ peer }) => peer);
  const peerHits = [...new Set([...names.keys(), ...associations.keys()])];
  const resolver = count("resolver") > 0 ? await askResolver(bus, [...hits, ...peerHits]).catch(() => []) : [];
  const lsis = new Map(resolver.flatMap((reply) => reply.lsis.map(({ hit, lsi }) => [hit, lsi] as const)));
  const [carried, located] = [byAssociation(forwarder), byAssociation(mobility)];

  const peerStatus = (hit: Hit, view?: AssociationView): PeerStatus => {
    const [session, traffic] = [view?.session, view && carried.get(associationId(view))];
    const name = names.get(hit) ?? view?.name ?? null;
    const paths = view && located.get(associationId(view));
    const silence = paths?.unreachableFor ?? 0;
    const unreachable = silence >= UNREACHABLE_AFTER
      ? `${name ?? hit} is unreachable: no path has answered for ${Math.round(silence / 1000)} s`
      : undefined;
    return {
      name,
      hit,
      state: unreachable ? "E-FAILED" : view?.state ?? "UNASSOCIATED",
      lsi: lsis.get(hit) ?? null,
      signaling_mode: session?.signalingMode ?? null,
      ...whereabouts(paths),
      local_hit: view?.local ?? null,
      problem: [unreachable, view?.problem].filter(Boolean).join("; ") || null,
      duplicate_identity: view ? duplicateIdentity(view) : null,
      esp_suite: (session && espSuites[session.espSuite]?.name) ?? null,
      dh_group: (session && dhGroups[session.dhGroup]?.name) ?? null,
      rekeys: session?.rekeys ?? 0,
      mtu: traffic?.mtu ?? null,
      sent_bytes: traffic?.sent ?? 0,
      received_bytes: traffic?.received ?? 0,
    };
  };
  const registrations = new Map(
    signaling.flatMap((page) => page.registrations.map((view) => [`${view.local} ${view.server}`, view] as const)),
  );
  const [fast, dns] = [forwarder.at(0), resolver.at(0)];
  const peers = peerHits.flatMap((hit) =>
    associations.get(hit)?.map((view) => peerStatus(hit, view)) ?? [peerStatus(hit)]
  );
  // A service can be listed on the bus and yet fail to answer, and then nothing that it would report is known.
  const silent: Partial<Record<ServiceName, boolean>> = {
    signaling: signaling.length === 0,
    forwarder: !fast,
    mobility: mobility.length === 0,
  };
  const addresses = (mobility[0]?.addresses ?? []).map((entry) => ({ ...entry, problem: entry.problem ?? null }));
  const routing = await gatherRouting(bus, settings, fast, (hit) => peers.find((peer) => peer.hit === hit)?.name);
  const ends = count("websocket") > 0 ? await WebSocketEnds.ask(bus) : new WebSocketEnds();
  return ends.reveal<Status>({
    hit: hits[0] ?? null,
    services: replicas.map(({ name, pid, events: _events, drops: _drops, ...rest }) => ({ name, pid, ...rest })),
    peers,
    hits,
    lsi: lsis.get(hits[0]) ?? null,
    node: bus.node,
    ...routing,
    problems: [
      ...routing.routing_problems,
      ...fast ? forwarderProblems(fast) : [],
      ...ends.status?.problem ? [ends.status.problem] : [],
      ...new Set(addresses.flatMap(({ problem }) => problem ?? [])),
      ...peers.flatMap(({ name, hit, duplicate_identity: seen }) => seen ? duplicateProblem(name ?? hit, seen) : []),
    ],
    addresses,
    missing: wantedServices(settings).filter((name) => count(name) === 0 || silent[name]),
    registrations: [...registrations.values()].map(({ server, types, reflexive, relayed, problem }) => ({
      server: names.get(server) ?? server,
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
