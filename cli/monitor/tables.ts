import { duration } from "../console/output.ts";
import { ago } from "../status/devices.ts";
import { hubState } from "../status/networks.ts";
import { lossText } from "../status/peer_text.ts";
import type { PeerStatus } from "../status/report.ts";
import { latest, type NodePicture, type Picture } from "./picture.ts";

/** A heading row and the rows under it, as plain text. The terminal and the page show the same ones. */
export type Table = readonly (readonly string[])[];

const MAX_LISTED_PEERS = 200;
const MAX_LISTED_CALLERS = 16;
const MAX_LISTED_ROUTES = 50;

export function bitRate(bitsPerSecond: number): string {
  const rounded = Number(Math.round(bitsPerSecond).toPrecision(3));
  const power = Math.min(Math.floor(Math.log10(rounded || 1) / 3), 3);
  return `${rounded / 1000 ** power} ${["", "k", "M", "G"][power]}bit/s`;
}

export function describePath({ interface: device, remote, relayed }: PeerStatus["paths"][number]): string {
  return `${device ? `${device} → ` : ""}${remote}${relayed ? ", relayed" : ""}`;
}

export function replicaTable({ services, missing }: NodePicture): Table {
  return [
    ["Service", "Process", "Up for", "State"],
    ...services.map(({ name, pid, uptime, ready, partitions }) => [
      name,
      `${pid}`,
      duration(1000 * uptime),
      (ready ? "ready" : "starting") + (partitions ? `, ${partitions.length} partitions` : ""),
    ]),
    ...missing.map((name) => [name, "", "", "NOT RUNNING"]),
  ];
}

/** A row for each path, with the peer on the first. */
export function peerTable({ peers }: NodePicture, most: number = MAX_LISTED_PEERS): Table {
  const rows = peers.slice(0, most).flatMap((peer) => {
    const { sent, received } = latest(peer);
    const own = [peer.label, peer.state, ...[sent, received].map((rate) => peer.esp_suite ? bitRate(rate) : "")];
    const paths = peer.paths.map((path) => [
      describePath(path),
      [path.in_use ? "in use" : path.state, lossText(path)].filter(Boolean).join(", "),
      path.round_trip_ms === null ? "" : duration(path.round_trip_ms),
    ]);
    const keys = peer.esp_suite ? `${peer.esp_suite}${peer.post_quantum ? ", post-quantum" : ""}` : "";
    if (paths.length === 0) return [[...own, peer.problem ?? "", "", ""]];
    return paths.map((path, i) => [...own.map((cell) => i === 0 ? cell : ""), ...path, i === 0 ? keys : ""]);
  });
  const more = peers.length > most ? [[`and ${peers.length - most} more`]] : [];
  return [["Peer", "State", "Sending", "Receiving", "Path", "", "Round trip", "Keys"], ...rows, ...more];
}

export function callerTable({ callers }: NodePicture): Table {
  const rows = callers.slice(0, MAX_LISTED_CALLERS).map(({ text, seconds_ago, fix }) => [text, ago(seconds_ago), fix]);
  return [["Caller", "When", "What to do"], ...rows];
}

/** The hubs of the node's networks, and the other servers that it registers with. */
export function hubTable({ networks, registrations }: NodePicture): Table {
  const hubs = networks.flatMap((network) =>
    network.hubs.map((hub) => [hub.name, network.name, hub.addresses.join(", "), hubState(hub, network)])
  );
  const servers = registrations.filter(({ server }) => !hubs.some(([name]) => name === server))
    .map((
      { server, types, problem },
    ) => [server, "", "", types.length > 0 ? "registered" : problem ?? "not registered"]);
  return [["Hub", "Network", "Address", "State"], ...hubs, ...servers];
}

export function routeTable({ routes, offers }: NodePicture): Table {
  const rows = [
    ...routes.map(({ subnet, gateway, gateways, state }) => [
      subnet,
      gateway ?? "",
      state,
      gateways.filter((other) => other !== gateway).join(", "),
    ]),
    ...offers.map((subnet) => [subnet, "this host", "offered", ""]),
  ];
  const more = rows.length > MAX_LISTED_ROUTES ? [[`and ${rows.length - MAX_LISTED_ROUTES} more`]] : [];
  return [["Subnet", "Gateway", "State", "Standby"], ...rows.slice(0, MAX_LISTED_ROUTES), ...more];
}

export function problemTable({ problems }: NodePicture): Table {
  return [["Problem"], ...problems.map((problem) => [problem])];
}

export function dropTable({ drops }: NodePicture): Table {
  const all = Object.entries(drops).flatMap(([service, reasons]) =>
    Object.entries(reasons).map(([reason, count]) => ({ service, reason, count }))
  );
  const rows = all.filter(({ count }) => count > 0).sort((a, b) => b.count - a.count);
  return [
    ["Dropped by", "Reason", "Count"],
    ...rows.map(({ service, reason, count }) => [service, reason, `${count}`]),
  ];
}

export function handoverTable({ handovers, now, nodes }: Picture, most: number): Table {
  return [
    ["Handover", "Peer", "Reason", "From", "To"],
    ...handovers.slice(0, most).map(({ at, node, peer, reason, from, to }) => [
      `${duration(Math.max(1000, now - at))} ago`,
      nodes.length > 1 ? `${node}: ${peer}` : peer,
      reason,
      from,
      to,
    ]),
  ];
}
