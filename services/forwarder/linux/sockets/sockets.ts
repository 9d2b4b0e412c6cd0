/** Opens the sockets that carry HIP, ESP and the ICMP about them. */
import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import {
  AF_INET,
  AF_INET6,
  errno,
  libc,
  must,
  setOption,
  SO_RCVBUF,
  SOCK_CLOEXEC,
  SOCK_DGRAM,
  SOCK_NONBLOCK,
  SOCK_RAW,
  SOL_SOCKET,
} from "../../../../shared/linux/libc.ts";
import { SO_MARK, SOCKET_MARK } from "../../../../shared/linux/socket_mark.ts";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../../shared/net/ip.ts";
import type { Path } from "../../../../shared/net/path.ts";
import { Icmp4Type, Icmp6Type, Protocol } from "../../packet/headers.ts";

export const SOL_IP = 0;
export const SOL_UDP = 17;
export const SOL_IPV6 = 41;
export const IP_TOS = 1;
export const IP_PKTINFO = 8;
export const IPV6_PKTINFO = 50;
export const IPV6_TCLASS = 67;
export const UDP_SEGMENT = 103;
export const UDP_GRO = 104;
export const SOCKADDR_BYTES = 28;

const SOL_RAW = 255;
const SO_SNDBUF = 7;
const SO_REUSEPORT = 15;
const SO_SNDBUFFORCE = 32;
const SO_RCVBUFFORCE = 33;
export const SO_BINDTOIFINDEX = 62;
const IP_MTU_DISCOVER = 10;
const IP_PMTUDISC_WANT = 1;
const IP_PMTUDISC_DO = 2;
const IP_RECVTOS = 13;
const IP_MTU = 14;
const IPV6_MTU = 24;
const IPV6_V6ONLY = 26;
const IPV6_RECVPKTINFO = 49;
const IPV6_RECVTCLASS = 66;
const ICMP_FILTER = 1;

const BUFFER_BYTES = 4 * 1024 * 1024;
/** A link-local group that is set aside for experiments, and that nothing here joins. */
const UNJOINED_GROUP = "ff02::114" as IpAddress;
const DISCARD_PORT = 9;

export type Family = 4 | 6;
export const families: readonly Family[] = [4, 6];

export interface Socket {
  readonly fd: number;
  readonly family: Family;
  readonly protocol: number;
  /** Its UDP port if that is a spare one, and otherwise 0. */
  readonly sparePort: number;
  /** Another thread reads it. */
  readonly sendOnly?: boolean;
}

function socketAddress(family: Family, port: number, address?: IpAddress, scope = 0): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(SOCKADDR_BYTES);
  const view = new DataView(bytes.buffer);
  view.setUint16(0, family === 4 ? AF_INET : AF_INET6, true);
  view.setUint16(2, port);
  view.setUint32(24, scope, true);
  if (address) bytes.set(ipToBytes(address), family === 4 ? 4 : 8);
  return bytes;
}

function create(family: Family, protocol: number): number {
  const type = (protocol === Protocol.UDP ? SOCK_DGRAM : SOCK_RAW) | SOCK_NONBLOCK | SOCK_CLOEXEC;
  const fd = must(libc.socket(family === 4 ? AF_INET : AF_INET6, type, protocol), `open an IPv${family} socket`);
  if (family === 6 && protocol === Protocol.UDP) setOption(fd, SOL_IPV6, IPV6_V6ONLY, 1);
  return fd;
}

function prepare(fd: number, family: Family): void {
  setOption(fd, SOL_SOCKET, SO_MARK, SOCKET_MARK);
  if (!setOption(fd, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES)) setOption(fd, SOL_SOCKET, SO_RCVBUF, BUFFER_BYTES);
  if (!setOption(fd, SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES)) setOption(fd, SOL_SOCKET, SO_SNDBUF, BUFFER_BYTES);
  const reported = family === 4 ? [IP_PKTINFO, IP_RECVTOS] : [IPV6_RECVPKTINFO, IPV6_RECVTCLASS];
  for (const option of reported) setOption(fd, family === 4 ? SOL_IP : SOL_IPV6, option, 1);
}

function bind(fd: number, address: Uint8Array<ArrayBuffer>): number {
  if (libc.bind(fd, address, SOCKADDR_BYTES) === 0) return fd;
  const error = new SystemError("bind a socket", errno());
  libc.close(fd);
  throw error;
}

/** The packet threads share the port, so binding it as they do would not show that another process has it too. */
export function isPortFree(port: number): boolean {
  try {
    for (const family of families) libc.close(bind(create(family, Protocol.UDP), socketAddress(family, port)));
    return true;
  } catch (error) {
    if (error instanceof SystemError && error.errno === Errno.EADDRINUSE) return false;
    throw error;
  }
}

/** The kernel gives each remote endpoint to one of the sockets that share a port, which keeps its packets in order. */
export function openUdp(family: Family, port: number, { gro, spare }: { gro: boolean; spare: boolean }): Socket {
  const fd = create(family, Protocol.UDP);
  prepare(fd, family);
  setOption(fd, SOL_SOCKET, SO_REUSEPORT, 1);
  if (family === 4) allowFragments(fd, false);
  if (gro) setOption(fd, SOL_UDP, UDP_GRO, 1);
  return { fd: bind(fd, socketAddress(family, port)), family, protocol: Protocol.UDP, sparePort: spare ? port : 0 };
}

/** While an IPv4 socket may fragment, the kernel leaves DF off its GSO messages, and routers cut them up in silence. */
export function allowFragments(fd: number, allowed: boolean): void {
  setOption(fd, SOL_IP, IP_MTU_DISCOVER, allowed ? IP_PMTUDISC_WANT : IP_PMTUDISC_DO);
}

/** A UDP socket on a free loopback port. */
export function openLoopback(address: IpAddress): { socket: Socket; port: number } {
  const family = ipFamily(address);
  const fd = bind(create(family, Protocol.UDP), socketAddress(family, 0, address));
  const name = new Uint8Array(SOCKADDR_BYTES);
  prepare(fd, family);
  setOption(fd, SOL_UDP, UDP_GRO, 1);
  libc.getsockname(fd, name, Uint32Array.of(SOCKADDR_BYTES));
  return { socket: { fd, family, protocol: Protocol.UDP, sparePort: 0 }, port: name[2] << 8 | name[3] };
}

export function supportsGso({ fd }: Socket): boolean {
  return setOption(fd, SOL_UDP, UDP_SEGMENT, 0);
}

/** ESP, HIP and ICMP errors. */
export function openRaw(family: Family): Socket[] {
  const icmp = family === 4 ? Protocol.ICMP : Protocol.ICMPV6;
  const sockets = [Protocol.ESP, Protocol.HIP, icmp].map((protocol) => {
    const fd = create(family, protocol);
    prepare(fd, family);
    return { fd, family, protocol, sparePort: 0 };
  });
  const blocked = new Int32Array(8).fill(-1);
  blocked[0] = family === 4
    ? ~(1 << Icmp4Type.UNREACHABLE | 1 << Icmp4Type.PARAMETER_PROBLEM)
    : ~(1 << Icmp6Type.TOO_BIG | 1 << Icmp6Type.PARAMETER_PROBLEM);
  libc.setsockopt(sockets[2].fd, family === 4 ? SOL_RAW : icmp, ICMP_FILTER, blocked, family === 4 ? 4 : 32);
  return sockets;
}

/**
 * Given a source address, IPv6 routing takes IPV6_PKTINFO's interface as a mere hint (ip6_route_output_flags), and obeys
 * only a bound socket. Binding to a link-local group ties this one to the interface, and keeps it from receiving.
 */
export function openIpv6Sender(protocol: number, port: number, ifindex: number): number {
  const fd = create(6, protocol);
  prepare(fd, 6);
  if (protocol === Protocol.UDP) setOption(fd, SOL_SOCKET, SO_REUSEPORT, 1);
  return bind(fd, socketAddress(6, protocol === Protocol.UDP ? port : 0, UNJOINED_GROUP, ifindex));
}

/** Connecting a UDP socket sends nothing, and makes the kernel choose. */
export function lookUpRoute({ remote, local, ifindex }: Path): { source: IpAddress; mtu: number } | undefined {
  const family = ipFamily(remote.address);
  const fd = libc.socket(family === 4 ? AF_INET : AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return undefined;
  setOption(fd, SOL_SOCKET, SO_MARK, SOCKET_MARK);
  if (ifindex) setOption(fd, SOL_SOCKET, SO_BINDTOIFINDEX, ifindex);
  const name = new Uint8Array(SOCKADDR_BYTES);
  const mtu = new Int32Array(1);
  const found = (!local || libc.bind(fd, socketAddress(family, 0, local, ifindex), SOCKADDR_BYTES) === 0) &&
    libc.connect(fd, socketAddress(family, remote.port || DISCARD_PORT, remote.address, ifindex), SOCKADDR_BYTES) ===
      0 &&
    libc.getsockname(fd, name, Uint32Array.of(SOCKADDR_BYTES)) === 0 &&
    libc.getsockopt(fd, family === 4 ? SOL_IP : SOL_IPV6, family === 4 ? IP_MTU : IPV6_MTU, mtu, Uint32Array.of(4)) ===
      0;
  libc.close(fd);
  return found
    ? { source: ipFromBytes(family === 4 ? name.subarray(4, 8) : name.subarray(8, 24)), mtu: mtu[0] }
    : undefined;
}
