import {
  AF_INET,
  AF_INET6,
  libc,
  must,
  setOption,
  SOCK_CLOEXEC,
  SOCK_NONBLOCK,
  SOCK_RAW,
  SOL_SOCKET,
} from "../../../../shared/linux/libc.ts";
import { SO_MARK, SOCKET_MARK } from "../../../../shared/linux/socket_mark.ts";
import { type IpAddress, ipFamily, ipToBytes } from "../../../../shared/net/ip.ts";
import { type Family, SO_BINDTOIFINDEX, SOCKADDR_BYTES, SOL_IP, SOL_IPV6 } from "../sockets/sockets.ts";

/** `hops` is IP_TTL, and IPV6_MULTICAST_HOPS. */
const families = {
  4: { domain: AF_INET, addressAt: 4, level: SOL_IP, hops: 2 },
  6: { domain: AF_INET6, addressAt: 8, level: SOL_IPV6, hops: 18 },
} as const;

export function openRawSocket(family: Family, protocol: number): number {
  return must(libc.socket(families[family].domain, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol), "open a socket");
}

export interface RawPacket {
  readonly protocol: number;
  readonly source?: IpAddress;
  /** An IPv4 address, or an IPv6 group. */
  readonly target: IpAddress;
  readonly ifindex: number;
  readonly hops: number;
  readonly payload: Uint8Array;
}

/** Sends one packet from a socket of its own, and says whether it has left. */
export function sendRaw({ protocol, source, target, ifindex, hops, payload }: RawPacket): boolean {
  const family = families[ipFamily(target)];
  const socketAddress = (address: IpAddress): Uint8Array<ArrayBuffer> => {
    const bytes = new Uint8Array(SOCKADDR_BYTES).fill(family.domain, 0, 1);
    bytes.set(ipToBytes(address), family.addressAt);
    return bytes;
  };
  const fd = openRawSocket(ipFamily(target), protocol);
  setOption(fd, SOL_SOCKET, SO_MARK, SOCKET_MARK);
  const sent = setOption(fd, SOL_SOCKET, SO_BINDTOIFINDEX, ifindex) && setOption(fd, family.level, family.hops, hops) &&
    (!source || libc.bind(fd, socketAddress(source), SOCKADDR_BYTES) === 0) &&
    libc.connect(fd, socketAddress(target), SOCKADDR_BYTES) === 0 &&
    libc.send(fd, payload.slice(), payload.length, 0) >= 0;
  libc.close(fd);
  return sent;
}
