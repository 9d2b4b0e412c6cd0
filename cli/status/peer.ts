/** One peer in the JSON of `hipnet status`, from what the services know of it. */
import { associationId, type AssociationKey } from "../../shared/bus/contract/association_key.ts";
import type { MobilityView } from "../../shared/bus/contract/mobility.ts";
import type { AssociationState, AssociationView } from "../../shared/bus/contract/signaling.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import type { PortRule } from "../../shared/config/sections/forwarder.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../shared/net/path.ts";
import { isStandIn } from "../../shared/net/stand_in.ts";
import { portsOf, rulesBetween } from "../../shared/network/policy.ts";
import { dhGroups } from "../../shared/registry/dh_groups.ts";
import { espSuites } from "../../shared/registry/esp_suites.ts";
import { type Certified, type MembershipStatus, membershipStatus } from "./networks.ts";
import { type DuplicateIdentity, duplicateIdentity } from "./problems.ts";
import type { Replies } from "./replies.ts";

/** A connected peer counts as failed after a silence as long as the one that fails a first base exchange. */
const UNREACHABLE_AFTER = 5000;

export interface PathStatus {
  remote: string;
  local: string | null;
  interface: string | null;
  state: string;
  in_use: boolean;
  relayed: boolean;
  websocket: boolean;
  round_trip_ms: number | null;
  loss: number | null;
  poor: "lossy" | "slow" | null;
  problem: string | null;
}

export interface PeerStatus {
  name: string | null;
  hit: Hit;
  state: AssociationState;
  lsi: string | null;
  signaling_mode: string | null;
  relayed: boolean;
  locators: { address: string; state: string; preferred: boolean; port: number; lifetime: number | null }[];
  paths: PathStatus[];
  chosen_because: string | null;
  handovers: number;
  last_handover: { from: string | null; to: string; reason: string; seconds_ago: number } | null;
  local_hit: Hit | null;
  problem: string | null;
  duplicate_identity: DuplicateIdentity | null;
  esp_suite: string | null;
  dh_group: string | null;
  post_quantum: boolean;
  rekeys: number;
  mtu: number | null;
  sent_bytes: number;
  received_bytes: number;
  /** It has an entry under `[[peers]]`. */
  listed: boolean;
  memberships: MembershipStatus[];
  /** What it may reach here. Null means everything. */
  ports: string[] | null;
  last_seen_seconds_ago: number | null;
}

function byAssociation<Item extends AssociationKey>(pages: readonly { associations: Item[] }[]): Map<string, Item> {
  return new Map(pages.flatMap(({ associations }) => associations.map((item) => [associationId(item), item] as const)));
}

type Whereabouts = Pick<
  PeerStatus,
  "relayed" | "locators" | "paths" | "chosen_because" | "handovers" | "last_handover"
>;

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
      state: entry.state,
      in_use: entry.inUse,
      relayed: entry.relayed,
      websocket: isStandIn(entry.path.remote),
      round_trip_ms: entry.roundTrip ?? null,
      loss: entry.loss ?? null,
      poor: entry.poor ?? null,
      problem: entry.problem ?? null,
    })),
    chosen_because: view?.chosenBecause ?? null,
    handovers: view?.handovers ?? 0,
    last_handover: !last ? null : {
      from: last.from ? routeOf(last.from) : null,
      to: routeOf(last.to),
      reason: last.reason,
      seconds_ago: Math.round(last.age) / 1000,
    },
  };
}

function spelt({ protocol, first, last }: PortRule): string {
  return first === 0 ? protocol : `${protocol}/${first}${last > first ? `-${last}` : ""}`;
}

function portsByPolicy(memberships: readonly Certified[], { networks }: Replies): string[] | null {
  const rules = memberships.flatMap((member) =>
    networks.filter(({ network }) => network === member.network)
      .flatMap(({ charter, member: self }) => rulesBetween(charter.policy, member, self))
  );
  const ports = portsOf(rules);
  return ports === "everything" ? null : ports.map(spelt);
}

/** One entry for each association, and for each listed peer without one. */
export function peerStatuses(replies: Replies, settings: Settings, lsis: ReadonlyMap<Hit, string>): PeerStatus[] {
  const list = PeerList.of(settings);
  const associations = Map.groupBy(byAssociation(replies.signaling).values(), ({ peer }) => peer);
  const [carried, located] = [byAssociation(replies.forwarder), byAssociation(replies.mobility)];
  const sightings = new Map(replies.sightings.map((sighting) => [sighting.hit, sighting]));

  const peerStatus = (hit: Hit, view?: AssociationView): PeerStatus => {
    const [session, traffic] = [view?.session, view && carried.get(associationId(view))];
    const [entry, seen] = [list.byHit(hit), sightings.get(hit)];
    const memberships = seen?.memberships ?? [];
    const name = entry?.name ?? view?.name ?? null;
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
      post_quantum: session?.postQuantum ?? false,
      rekeys: session?.rekeys ?? 0,
      mtu: traffic?.mtu ?? null,
      sent_bytes: traffic?.sent ?? 0,
      received_bytes: traffic?.received ?? 0,
      listed: !!entry,
      memberships: memberships.map((member) => membershipStatus(member, replies.networks)),
      ports: list.admits(hit) ? entry?.ports ?? null : portsByPolicy(memberships, replies),
      last_seen_seconds_ago: seen ? Math.round(seen.secondsAgo) : null,
    };
  };
  return [...new Set([...settings.peers.map(({ hit }) => hit), ...associations.keys()])]
    .flatMap((hit) => associations.get(hit)?.map((view) => peerStatus(hit, view)) ?? [peerStatus(hit)]);
}
