/** Peers and members as one list of hosts, in the plain words that `status` and the monitor share. */
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { ListedMember } from "../../shared/network/letters.ts";
import { duration } from "../console/output.ts";
import type { PathStatus, PeerStatus } from "./peer.ts";
import type { Status } from "./report.ts";

/** Longer than two intervals between keepalives. In seconds. */
const IDLE_AFTER = 40;

/** In the order in which hosts are listed. */
const presences = ["online", "idle", "connecting", "unreachable", "offline", "not connected"] as const;

export interface Device {
  /** What programs reach it by, or else its HIT. */
  readonly name: string;
  readonly hit: Hit;
  readonly ipv4: string | null;
  readonly groups: readonly string[];
  readonly isHub: boolean;
  readonly presence: typeof presences[number];
  /** Seconds since it was last heard from, if that is known. */
  readonly silence: number | null;
  /** Absent for a member with which this host has no association. */
  readonly peer?: PeerStatus;
}

/** What the hubs have listed, by network. */
export type MemberLists = ReadonlyMap<Hit, readonly ListedMember[]>;

function presenceOf(peer: PeerStatus | undefined, member?: ListedMember): Device["presence"] {
  const hasKeys = peer?.state === "ESTABLISHED" || peer?.state === "R2-SENT";
  if (hasKeys && (peer.last_seen_seconds_ago ?? 0) < IDLE_AFTER) return "online";
  if (member?.online === false) return "offline";
  if (peer?.problem && !hasKeys) return "unreachable";
  if (peer?.state === "I1-SENT" || peer?.state === "I2-SENT") return "connecting";
  return member ? "online" : hasKeys ? "idle" : "not connected";
}

/** Hosts that are connected come first, then others that are online, and each kind by name. */
export function devicesOf({ peers, networks, hits }: Status, lists: MemberLists = new Map()): Device[] {
  const listedNames = new Set(peers.flatMap(({ listed, name }) => listed ? name!.toLowerCase() : []));
  const hubs = new Set(networks.flatMap(({ hubs }) => hubs.map(({ hit }) => hit)));
  const dnsName = (name: string, network: string): string =>
    `${name}${networks.length > 1 || listedNames.has(name) ? `.${network}` : ""}.${INTERNAL_DOMAIN}`;
  const members = new Map(
    networks.toReversed().flatMap(({ id, name: network, time }) =>
      (lists.get(id) ?? []).filter(({ hit }) => !hits.includes(hit)).map((member) => {
        const silence = member.seenAt ? Math.max(0, time - member.seenAt) : null;
        return [member.hit, { member, name: dnsName(member.name, network), silence }] as const;
      })
    ),
  );

  const device = (hit: Hit, peer?: PeerStatus): Device => {
    const [known, own] = [members.get(hit), peer?.memberships.at(0)];
    const silences = [peer?.last_seen_seconds_ago, known?.silence].filter((seconds) => typeof seconds === "number");
    return {
      name: peer?.listed
        ? `${peer.name}.${INTERNAL_DOMAIN}`
        : (own && dnsName(own.name, own.network)) ?? known?.name ?? peer?.name ?? hit,
      hit,
      ipv4: own?.ipv4 ?? known?.member.ipv4 ?? peer?.lsi ?? null,
      groups: own?.groups ?? known?.member.groups ?? [],
      isHub: hubs.has(hit),
      presence: presenceOf(peer, known?.member),
      silence: silences.length > 0 ? Math.min(...silences) : null,
      peer,
    };
  };
  const associated = new Set(peers.map(({ hit }) => hit));
  const all = [
    ...peers.map((peer) => device(peer.hit, peer)),
    ...members.keys().filter((hit) => !associated.has(hit)).map((hit) => device(hit)),
  ];
  const rank = ({ presence, peer }: Device): number => 2 * presences.indexOf(presence) + (peer?.esp_suite ? 0 : 1);
  const { compare } = new Intl.Collator("en", { numeric: true });
  return all.sort((a, b) => rank(a) - rank(b) || compare(a.name, b.name));
}

export function ago(seconds: number): string {
  return `${duration(1000 * Math.max(1, seconds))} ago`;
}

/** Such as "online" or "unreachable, last seen 5 min ago". */
export function presenceText({ presence, silence }: Device): string {
  return presence === "online" || silence === null ? presence : `${presence}, last seen ${ago(silence)}`;
}

/** Such as "direct, 2.1 ms", or "" without a connection. */
export function routeText({ peer, presence }: Device): string {
  if (!peer?.esp_suite || (presence !== "online" && presence !== "idle")) return "";
  const { round_trip_ms: roundTrip = null, websocket, loss } = peer.paths.find(({ in_use }) => in_use) ?? {};
  return [
    `${peer.relayed ? "relayed" : "direct"}${websocket ? " over a WebSocket" : ""}`,
    ...roundTrip === null ? [] : [duration(roundTrip)],
    ...loss ? [`${Math.round(100 * loss)}% lost`] : [],
  ].join(", ");
}

/** A relay that both hosts use is two paths, one by each host's registration, and they look alike. One in use wins. */
export function distinctPaths(paths: readonly PathStatus[]): PathStatus[] {
  const alike = Map.groupBy(paths, (path) => [path.interface, path.local, path.remote, path.relayed].join());
  return [...alike.values()].map((twins) =>
    twins.find(({ in_use }) => in_use) ?? twins.find(({ state }) => state === "working") ?? twins[0]
  );
}
