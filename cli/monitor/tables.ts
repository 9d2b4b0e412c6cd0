import { duration } from "../console/output.ts";
import type { PeerStatus } from "../status/report.ts";
import { latest, type NodePicture, type Picture } from "./picture.ts";

/** A heading row and the rows under it, as plain text. The terminal and the page show the same ones. */
export type Table = readonly (readonly string[])[];

const MAX_LISTED_PEERS = 200;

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
      path.in_use ? "in use" : path.state,
      path.round_trip_ms === null ? "" : duration(path.round_trip_ms),
    ]);
    if (paths.length === 0) return [[...own, peer.problem ?? "", "", ""]];
    return paths.map((path, i) => [...own.map((cell) => i === 0 ? cell : ""), ...path]);
  });
  const more = peers.length > most ? [[`and ${peers.length - most} more`]] : [];
  return [["Peer", "State", "Sending", "Receiving", "Path", "", "Round trip"], ...rows, ...more];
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
