/** What the diagnostics say of this host's networks, and of their members. */
import type { Proven } from "../../shared/bus/contract/member_rights.ts";
import type { NetworkStatus } from "../../shared/bus/contract/network.ts";
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { duration } from "../console/output.ts";

/** One host's place in one network. */
export interface MembershipStatus {
  network: string;
  network_id: Hit;
  name: string;
  dns_name: string;
  ipv4: string;
  groups: string[];
}

/** One of this host's networks. `membership` is its own. */
export interface OwnNetwork {
  name: string;
  id: Hit;
  role: NetworkStatus["role"];
  membership: MembershipStatus;
  ipv4_prefix: string;
  charter_version: number;
  /** By the network's clock, in seconds since 1970. */
  time: number;
  certificate_expires_in: number;
  hubs: { name: string; hit: Hit; addresses: string[]; in_use: boolean; round_trip_ms: number | null }[];
  problem: string | null;
}

export type Certified = Pick<Proven, "network" | "name" | "ipv4" | "groups">;

export function membershipStatus(
  { network: network_id, name, ipv4, groups }: Certified,
  networks: readonly Pick<NetworkStatus, "network" | "name">[],
): MembershipStatus {
  const network = networks.find(({ network }) => network === network_id)?.name ?? network_id;
  return { network, network_id, name, dns_name: `${name}.${network}.${INTERNAL_DOMAIN}`, ipv4, groups };
}

export function ownNetwork(status: NetworkStatus): OwnNetwork {
  const { network, name, role, member, ipv4, charter, now, problem } = status;
  return {
    name,
    id: network,
    role,
    membership: membershipStatus({ ...member, network }, [status]),
    ipv4_prefix: ipv4,
    charter_version: charter.version,
    time: now,
    certificate_expires_in: member.expires - now,
    hubs: charter.hubs.map(({ name, hit, addresses }) => {
      const contact = status.hubs.find((hub) => hub.hit === hit);
      return { name, hit, addresses, in_use: contact?.inUse ?? false, round_trip_ms: contact?.roundTrip ?? null };
    }),
    problem: problem ?? null,
  };
}

export function describeMembership({ dns_name, ipv4, groups }: MembershipStatus): string {
  return [dns_name, ipv4, ...groups.map((group) => `group:${group}`)].join(", ");
}

export function hubState({ name, in_use, round_trip_ms }: OwnNetwork["hubs"][number], own: OwnNetwork): string {
  if (name === own.membership.name) return "this host";
  return round_trip_ms === null ? "does not answer" : `${in_use ? "in use" : "spare"}, ${duration(round_trip_ms)}`;
}
