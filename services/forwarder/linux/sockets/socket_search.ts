import { SystemError } from "../../../../shared/linux/errno.ts";
import { AF_INET, AF_INET6 } from "../../../../shared/linux/libc.ts";
import { NetlinkSocket } from "../../../../shared/linux/netlink_socket.ts";
import { ipFamily, ipToBytes } from "../../../../shared/net/ip.ts";
import { Protocol } from "../../packet/headers.ts";
import type { FindSocket } from "../../plane/environment.ts";
import type { ListenedPorts } from "./listened_ports.ts";

const NETLINK_SOCK_DIAG = 4;
const SOCK_DIAG_BY_FAMILY = 20;
/** TCP_CLOSE, which is an unconnected UDP socket, and TCP_LISTEN. */
const LISTENING_STATES = [7, 10];

/** `struct inet_diag_req_v2`. */
const Request = { FAMILY: 0, PROTOCOL: 1, STATES: 4, PORTS: 8, SOURCE: 12, TARGET: 28, COOKIE: 48, BYTES: 56 } as const;

/** A TCP connection counts as accepted if its local port has a listener, or has had one. */
export function socketSearch(listened: ListenedPorts): FindSocket {
  const lookUp = kernelLookUp();
  return (protocol, local, remote) => {
    const state = lookUp(protocol, local, remote);
    if (protocol !== Protocol.TCP || state === "none") return state;
    // No connection has the remote port 0, so that look-up goes on to the listener.
    if (state === "listening" || lookUp(protocol, local, { ...remote, port: 0 }) === "listening") {
      listened.add(local.port);
    }
    return state === "connected" && listened.has(local.port) ? "accepted" : state;
  };
}

/** Asks the kernel through sock_diag(7), which does the very look-up that the packet will meet. */
function kernelLookUp(): FindSocket {
  let netlink: NetlinkSocket | undefined;
  return (protocol, local, remote) => {
    // udp_diag reads the two ends the other way round.
    const [source, target] = protocol === Protocol.UDP ? [remote, local] : [local, remote];
    const request = new Uint8Array(Request.BYTES).fill(0xff, Request.COOKIE).fill(0xff, Request.STATES, Request.PORTS);
    request[Request.FAMILY] = ipFamily(local.address) === 4 ? AF_INET : AF_INET6;
    request[Request.PROTOCOL] = protocol;
    new DataView(request.buffer).setInt32(Request.PORTS, source.port << 16 | target.port);
    request.set(ipToBytes(source.address), Request.SOURCE);
    request.set(ipToBytes(target.address), Request.TARGET);
    try {
      netlink ??= new NetlinkSocket(NETLINK_SOCK_DIAG);
      const [found] = netlink.request("find a socket", SOCK_DIAG_BY_FAMILY, 0, request);
      return !found ? "none" : LISTENING_STATES.includes(found.payload[1]) ? "listening" : "connected";
    } catch (error) {
      if (error instanceof SystemError) return "none";
      throw error;
    }
  };
}
