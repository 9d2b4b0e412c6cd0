import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import { AF_INET, AF_INET6, errno, libc } from "../../../../shared/linux/libc.ts";
import type { Counters } from "../../../../shared/runtime/counters.ts";
import { Protocol } from "../../packet/headers.ts";
import { End, isIpv4 } from "../../memory/ends.ts";
import type { Message, Wire } from "../../plane/environment.ts";
import { MAX_MESSAGES } from "../../plane/outbound/outbox.ts";
import type { Route } from "../../plane/route.ts";
import { writeWords } from "../../memory/words.ts";
import { allocateHeaders, Control, controlSpace, Header, HEADER_BYTES, Room, ROOM_BYTES } from "./message_headers.ts";
import type { NativeArena } from "../native_arena.ts";
import {
  allowFragments,
  families,
  IP_PKTINFO,
  IP_TOS,
  IPV6_PKTINFO,
  IPV6_TCLASS,
  lookUpRoute,
  openIpv6Sender,
  openUdp,
  SOCKADDR_BYTES,
  type Socket,
  SOL_IP,
  SOL_IPV6,
  SOL_UDP,
  UDP_SEGMENT,
} from "./sockets.ts";

const MAX_IPV6_SENDERS = 32;

/** Gives all sockets one shape, wherever they were opened. */
function copySocket({ fd, family, protocol, sparePort, sendOnly = false }: Socket): Socket {
  return { fd, family, protocol, sparePort, sendOnly };
}

/** Sends through one packet thread's sockets, with sendmmsg. */
export class SocketWire implements Wire {
  readonly lookUp = lookUpRoute;
  /** Replaced, never changed, when spare ports come or go. */
  sockets: readonly Socket[];
  readonly #senders: { fd: number; protocol: number; sparePort: number; ifindex: number }[] = [];
  readonly #headers: number;
  readonly #rooms: number;
  readonly #pointer: Deno.PointerValue;

  constructor(
    private readonly arena: NativeArena,
    private readonly counters: Counters,
    private readonly setup: { readonly sockets: readonly Socket[]; readonly port: number; readonly gro: boolean },
  ) {
    this.sockets = Array.from(setup.sockets, copySocket);
    ({ headers: this.#headers, rooms: this.#rooms } = allocateHeaders(arena, MAX_MESSAGES));
    this.#pointer = arena.pointer(this.#headers);
  }

  send(messages: readonly Message[], first: number, end: number): number {
    const fd = this.#descriptor(messages[first].route, true);
    if (fd < 0) return fd;
    let count = 0;
    do this.#fill(count, messages[first + count]); while (
      first + ++count < end && this.#descriptor(messages[first + count].route, false) === fd
    );
    const sent = libc.sendmmsg(fd, this.#pointer, count, 0);
    return sent < 0 ? this.#recover(fd, messages[first], errno()) : sent;
  }

  /** One datagram that exceeds the path's MTU, such as a large I2, goes in fragments. */
  #recover(fd: number, { route, segment, length }: Message, cause: number): number {
    if (cause !== Errno.EMSGSIZE || segment < length || route.protocol !== Protocol.UDP || !isIpv4(route.ends)) {
      return -cause;
    }
    allowFragments(fd, true);
    const result = libc.sendmmsg(fd, this.#pointer, 1, 0) < 0 ? -errno() : 1;
    allowFragments(fd, false);
    return result;
  }

  setSparePorts(ports: readonly number[]): void {
    const stays = ({ fd, sparePort }: { fd: number; sparePort: number }): boolean => {
      const wanted = sparePort === 0 || ports.includes(sparePort);
      if (!wanted) libc.close(fd);
      return wanted;
    };
    const sockets = this.sockets.filter(stays);
    this.#senders.splice(0, Infinity, ...this.#senders.filter(stays));
    for (const port of ports) {
      if (port === this.setup.port || sockets.some(({ sparePort }) => sparePort === port)) continue;
      try {
        for (const family of families) sockets.push(openUdp(family, port, { gro: this.setup.gro, spare: true }));
      } catch {
        this.counters.count("spare-port-taken");
      }
    }
    this.sockets = Array.from(sockets, copySocket);
  }

  /** Returns minus an errno if there is no such socket. */
  #descriptor({ ends, protocol }: Route, mayOpen: boolean): number {
    const family = isIpv4(ends) ? 4 : 6;
    const sparePort = protocol === Protocol.UDP ? ends[End.LOCAL_PORT] : 0;
    for (let i = 0; i < this.sockets.length; i++) {
      const socket = this.sockets[i];
      if (socket.protocol !== protocol || socket.family !== family || socket.sparePort !== sparePort) continue;
      const ifindex = family === 6 && protocol !== Protocol.ICMPV6 ? ends[End.IFINDEX] : 0;
      return ifindex === 0 ? socket.fd : this.#ipv6Sender(socket, ifindex, mayOpen);
    }
    return -Errno.EPROTONOSUPPORT;
  }

  #ipv6Sender({ protocol, sparePort }: Socket, ifindex: number, mayOpen: boolean): number {
    const senders = this.#senders;
    for (let i = 0; i < senders.length; i++) {
      const sender = senders[i];
      if (sender.ifindex === ifindex && sender.protocol === protocol && sender.sparePort === sparePort) {
        return sender.fd;
      }
    }
    if (!mayOpen) return -Errno.ENOENT;
    try {
      const fd = openIpv6Sender(protocol, sparePort || this.setup.port, ifindex);
      if (senders.push({ fd, protocol, sparePort, ifindex }) > MAX_IPV6_SENDERS) libc.close(senders.shift()!.fd);
      return fd;
    } catch (error) {
      if (error instanceof SystemError) return -error.errno;
      throw error;
    }
  }

  #fill(index: number, { route: { ends, protocol }, at, length, segment, trafficClass }: Message): void {
    const { arena, arena: { view } } = this;
    const header = this.#headers + index * HEADER_BYTES;
    const room = this.#rooms + index * ROOM_BYTES;
    const name = room + Room.NAME;
    let control = room + Room.CONTROL;
    const data = control + Control.DATA;
    view.setUint16(name + 2, protocol === Protocol.UDP ? ends[End.PORT] : 0);
    if (isIpv4(ends)) {
      view.setUint16(name, AF_INET, true);
      view.setInt32(name + 4, ends[End.REMOTE + 3], true);
      view.setInt32(data, ends[End.IFINDEX], true);
      view.setInt32(data + 4, ends[End.LOCAL + 3], true);
      control = this.#control(control, SOL_IP, IP_PKTINFO, 12);
    } else {
      view.setUint16(name, AF_INET6, true);
      view.setInt32(name + 4, 0);
      writeWords(view, name + 8, ends, End.REMOTE, 4);
      view.setInt32(name + 24, ends[End.IFINDEX], true);
      writeWords(view, data, ends, End.LOCAL, 4);
      view.setInt32(data + 16, ends[End.IFINDEX], true);
      control = this.#control(control, SOL_IPV6, IPV6_PKTINFO, 20);
    }
    if (trafficClass !== 0) {
      view.setInt32(control + Control.DATA, trafficClass, true);
      control = isIpv4(ends)
        ? this.#control(control, SOL_IP, IP_TOS, 4)
        : this.#control(control, SOL_IPV6, IPV6_TCLASS, 4);
    }
    if (segment < length) {
      view.setUint16(control + Control.DATA, segment, true);
      control = this.#control(control, SOL_UDP, UDP_SEGMENT, 2);
    }
    arena.setVector(room + Room.VECTOR, at, length);
    view.setUint32(header + Header.NAME_LENGTH, SOCKADDR_BYTES, true);
    view.setUint32(header + Header.CONTROL_LENGTH, control - room - Room.CONTROL, true);
  }

  /** Writes a control message's header, and returns where the next one goes. */
  #control(at: number, level: number, type: number, dataBytes: number): number {
    const { view } = this.arena;
    view.setUint32(at + Control.LENGTH, Control.DATA + dataBytes, true);
    view.setUint32(at + Control.LENGTH + 4, 0);
    view.setInt32(at + Control.LEVEL, level, true);
    view.setInt32(at + Control.TYPE, type, true);
    return at + controlSpace(dataBytes);
  }
}
