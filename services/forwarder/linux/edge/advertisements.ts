import { libc, readable, setOption } from "../../../../shared/linux/libc.ts";
import { Protocol } from "../../packet/headers.ts";
import { ROUTER_ADVERTISEMENT } from "../../packet/router_advertisement.ts";
import { NativeArena } from "../native_arena.ts";
import { allocateHeaders, Control, CONTROL_BYTES, Header, Room } from "../sockets/message_headers.ts";
import { SOCKADDR_BYTES, SOL_IPV6 } from "../sockets/sockets.ts";
import { openRawSocket } from "./raw_socket.ts";

/** Neighbour discovery sends with this hop limit, which no packet from another link can have (RFC 4861 §6.1.2). */
export const ON_LINK_HOPS = 255;

const ICMP6_FILTER = 1;
const IPV6_RECVHOPLIMIT = 51;
/** In a sockaddr_in6. Only a link-local address has a scope, which is its interface. */
const SCOPE_AT = 24;
const MESSAGE_BYTES = 2048;
const ARENA_BYTES = 8192;

/**
 * Passes on each Router Advertisement from a neighbour, for ever. Netlink would report their options too, but not on
 * the many hosts where a network manager has taken advertisements over from the kernel.
 */
export function listenToAdvertisements(heard: (ifindex: number, message: Uint8Array) => void): void {
  const fd = openRawSocket(6, Protocol.ICMPV6);
  const blocked = new Int32Array(8).fill(-1);
  blocked[ROUTER_ADVERTISEMENT >> 5] = ~(1 << ROUTER_ADVERTISEMENT % 32);
  libc.setsockopt(fd, Protocol.ICMPV6, ICMP6_FILTER, blocked, blocked.byteLength);
  setOption(fd, SOL_IPV6, IPV6_RECVHOPLIMIT, 1);
  void read(fd, heard);
}

async function read(fd: number, heard: (ifindex: number, message: Uint8Array) => void): Promise<never> {
  const arena = new NativeArena(ARENA_BYTES);
  const { view } = arena;
  const { headers: header, rooms: room } = allocateHeaders(arena, 1);
  const message = arena.allocate(MESSAGE_BYTES);
  arena.setVector(room + Room.VECTOR, message, MESSAGE_BYTES);
  for (;;) {
    await readable(fd);
    view.setUint32(header + Header.NAME_LENGTH, SOCKADDR_BYTES, true);
    view.setUint32(header + Header.CONTROL_LENGTH, CONTROL_BYTES, true);
    if (libc.recvmmsg(fd, arena.pointer(header), 1, 0, null) !== 1) continue;
    const ifindex = view.getInt32(room + Room.NAME + SCOPE_AT, true);
    if (ifindex === 0 || view.getInt32(room + Room.CONTROL + Control.DATA, true) !== ON_LINK_HOPS) continue;
    heard(ifindex, arena.slice(message, view.getInt32(header + Header.LENGTH, true)));
  }
}
