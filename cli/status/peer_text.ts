/** The text of `hipnet status PEER`. */
import type { NetworkStatus } from "../../shared/bus/contract/network.ts";
import type { PeerSettings } from "../../shared/config/sections/peers.ts";
import { inUnits, rows, table } from "../console/output.ts";
import { portsText } from "../node/changes.ts";
import { ago, type Device, distinctPaths, presenceText, routeText } from "./devices.ts";
import { describeMembership, type MembershipStatus } from "./networks.ts";
import type { PathStatus, PeerStatus } from "./peer.ts";
import { judgeCall } from "./policy.ts";

/** What stands for the peer in the settings and in this host's networks. */
export interface Standing {
  readonly entry?: PeerSettings;
  readonly memberships: readonly MembershipStatus[];
  readonly networks: readonly NetworkStatus[];
}

export function lossText({ loss, poor }: PathStatus): string {
  return [loss ? `${Math.round(100 * loss)}% lost` : "", poor ?? ""].filter(Boolean).join(", ");
}

function pathLine(path: PathStatus): string {
  const facts = [
    path.state,
    path.in_use && "in use",
    path.relayed && "relayed",
    path.websocket && "WebSocket",
    path.round_trip_ms !== null && `${path.round_trip_ms.toFixed(2)} ms`,
    lossText(path),
    path.problem,
  ];
  const near = [path.interface, path.local].filter(Boolean).join(" ") || "*";
  return `${near} > ${path.remote}: ${facts.filter(Boolean).join(", ")}`;
}

function connectionRows(peer: PeerStatus): string[][] {
  const { state, esp_suite, dh_group, post_quantum, signaling_mode, rekeys, locators, last_handover: last } = peer;
  const exchange = `${dh_group}${post_quantum ? " + ML-KEM-768 (post-quantum)" : ""}`;
  return [
    ...rows("association", [state]),
    ...rows("keys", [esp_suite && `${esp_suite}, ${exchange}, rekeys ${rekeys}`]),
    ...rows("signaling", [signaling_mode]),
    ...rows("traffic", [esp_suite && `${inUnits(peer.sent_bytes)} sent, ${inUnits(peer.received_bytes)} received`]),
    ...rows(
      "locators",
      locators.map(({ address, port, state, preferred }) =>
        `${address}${port ? ` port ${port}` : ""} ${state}${preferred ? ", preferred" : ""}`
      ),
    ),
    ...rows("paths", [
      ...distinctPaths(peer.paths).map(pathLine),
      peer.chosen_because && `the first is used because ${peer.chosen_because}`,
    ]),
    ...rows("handover", [last && `${ago(last.seconds_ago)} (${last.reason}), now ${last.to}`]),
  ];
}

export function peerLines(device: Device, { entry, memberships, networks }: Standing): string[] {
  const { name, hit, ipv4, peer } = device;
  const verdicts = memberships.flatMap((member) =>
    networks.filter(({ network }) => network === member.network_id).flatMap((network) => [
      ...entry ? [] : [judgeCall(network, member, network.member)],
      judgeCall(network, network.member, member),
    ])
  );
  const ports = entry ? entry.ports : peer?.ports;
  return table([
    ["name", name],
    ["state", [presenceText(device), routeText(device)].filter(Boolean).join(", ")],
    ...rows("problem", [peer?.problem]),
    ["hit", hit],
    ...rows("ipv4", [ipv4]),
    ...rows("member", memberships.map(describeMembership)),
    ...rows("addresses", [entry?.addresses.join(", ")]),
    ...rows("via", [entry?.via.join(", ")]),
    ...rows("routes", [entry?.routes.join(", ")]),
    ...rows("ports", [ports !== undefined || entry ? `it may reach ${portsText(ports)} here` : ""]),
    ...rows("policy", verdicts.map(({ text }) => text.split("; ")[0])),
    ...peer?.local_hit ? connectionRows(peer) : [],
  ]);
}
