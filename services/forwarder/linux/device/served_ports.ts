import { readIfPossible } from "../../../../shared/dns/host_files.ts";
import { readSysctl } from "./sysctls.ts";

const TcpState = { ESTABLISHED: "01", LISTEN: "0A" } as const;
const MAX_SERVED_PORTS = 128;

/**
 * The TCP ports on which this host now has connections that the other side opened. Connection tracking cannot tell,
 * since it may not have been on when they began. Ports below 1024 count only while they are listened on, because NFS
 * clients send from there.
 */
export function servedPorts(): number[] {
  const sockets = ["tcp", "tcp6"].flatMap((file) =>
    (readIfPossible(`/proc/net/${file}`) ?? "").split("\n").slice(1, -1)
  )
    .map((line) => line.trim().split(/\s+/))
    .map(([, local, , state]) => ({ port: parseInt(local.split(":")[1], 16), state }));
  const portsIn = (wanted: string): Set<number> =>
    new Set(sockets.filter(({ state }) => state === wanted).map(({ port }) => port));
  const listened = portsIn(TcpState.LISTEN);
  const firstEphemeral = parseInt(readSysctl("net/ipv4/ip_local_port_range") ?? "0");
  return [...portsIn(TcpState.ESTABLISHED)].filter((port) =>
    listened.has(port) || port >= 1024 && port < firstEphemeral
  )
    .sort((a, b) => a - b).slice(0, MAX_SERVED_PORTS);
}
