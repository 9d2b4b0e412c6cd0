import { libc } from "../../../../shared/linux/libc.ts";
import { Protocol } from "../../packet/headers.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import type { DataPlane } from "../../plane/data_plane.ts";
import { End, ENDS_WORDS, MAPPED } from "../../memory/ends.ts";
import { readWords } from "../../memory/words.ts";
import {
  allocateHeaders,
  Control,
  CONTROL_BYTES,
  controlSpace,
  Header,
  HEADER_BYTES,
  Room,
  ROOM_BYTES,
} from "./message_headers.ts";
import type { NativeArena } from "../native_arena.ts";
import { IP_TOS, IPV6_TCLASS, SOCKADDR_BYTES, type Socket, SOL_IP, SOL_IPV6, SOL_UDP } from "./sockets.ts";

const SLOTS = 44;
/** Coalesced datagrams are taken a few at a time, so that they are still in the cache when they are opened. */
const SLOTS_WHEN_LARGE = 4;
const LARGE_BYTES = 16 * 1024;

export const READER_ARENA_BYTES = SLOTS * (FRAME_BYTES + HEADER_BYTES + ROOM_BYTES);

/** Reads batches of datagrams with recvmmsg, and takes apart what UDP GRO has joined. */
export class SocketReader {
  readonly #headers: number;
  readonly #rooms: number;
  readonly #slots: number;
  readonly #pointer: Deno.PointerValue;
  readonly #ends = new Int32Array(ENDS_WORDS);
  #trafficClass = 0;
  #batch = SLOTS;

  constructor(private readonly arena: NativeArena, private readonly plane: DataPlane) {
    ({ headers: this.#headers, rooms: this.#rooms } = allocateHeaders(arena, SLOTS));
    this.#slots = arena.allocate(SLOTS * FRAME_BYTES);
    this.#pointer = arena.pointer(this.#headers);
    for (let i = 0; i < SLOTS; i++) {
      arena.setVector(this.#rooms + i * ROOM_BYTES + Room.VECTOR, this.#slots + i * FRAME_BYTES, FRAME_BYTES);
      this.#reset(this.#headers + i * HEADER_BYTES);
    }
  }

  read(socket: Socket): void {
    const { bytes, view } = this.arena;
    const count = libc.recvmmsg(socket.fd, this.#pointer, this.#batch, 0, null);
    for (let i = 0; i < count; i++) {
      const header = this.#headers + i * HEADER_BYTES;
      const length = view.getInt32(header + Header.LENGTH, true);
      const segment = this.#readEnds(socket, header, this.#rooms + i * ROOM_BYTES) || length;
      let at = this.#slots + i * FRAME_BYTES;
      const end = at + length;
      // Only a raw IPv4 socket is given the IP header.
      if (socket.family === 4 && socket.protocol !== Protocol.UDP) at = Math.min(end, at + (bytes[at] & 0xf) * 4);
      do this.plane.fromWire(socket.protocol, this.#ends, at, Math.min(segment, end - at), this.#trafficClass); while (
        (at += segment) < end
      );
      this.#batch = length > LARGE_BYTES ? SLOTS_WHEN_LARGE : SLOTS;
      this.#reset(header);
    }
    this.plane.flush();
  }

  #reset(header: number): void {
    this.arena.view.setUint32(header + Header.NAME_LENGTH, SOCKADDR_BYTES, true);
    this.arena.view.setUint32(header + Header.CONTROL_LENGTH, CONTROL_BYTES, true);
  }

  /** Also reads the traffic class. Returns the size of the datagrams that have been joined, or 0. */
  #readEnds({ family, protocol, sparePort }: Socket, header: number, room: number): number {
    const { view } = this.arena;
    const ends = this.#ends;
    const name = room + Room.NAME;
    ends[End.PORT] = protocol === Protocol.UDP ? view.getUint16(name + 2) : 0;
    ends[End.LOCAL_PORT] = sparePort;
    if (family === 4) this.#readIpv4(End.REMOTE, name + 4);
    else readWords(ends, End.REMOTE, view, name + 8, 4);
    let segment = 0;
    const end = room + Room.CONTROL + view.getInt32(header + Header.CONTROL_LENGTH, true);
    for (let control = room + Room.CONTROL; control + Control.DATA <= end;) {
      const level = view.getInt32(control + Control.LEVEL, true);
      const data = control + Control.DATA;
      const type = view.getInt32(control + Control.TYPE, true);
      if (level === SOL_UDP) segment = view.getInt32(data, true);
      else if (type === (level === SOL_IP ? IP_TOS : IPV6_TCLASS)) this.#trafficClass = view.getUint8(data);
      else if (level === SOL_IP) {
        ends[End.IFINDEX] = view.getInt32(data, true);
        this.#readIpv4(End.LOCAL, data + 4);
      } else if (level === SOL_IPV6) {
        readWords(ends, End.LOCAL, view, data, 4);
        ends[End.IFINDEX] = view.getInt32(data + 16, true);
      }
      control += controlSpace(view.getInt32(control + Control.LENGTH, true) - Control.DATA);
    }
    return segment;
  }

  #readIpv4(end: number, at: number): void {
    this.#ends[end] = this.#ends[end + 1] = 0;
    this.#ends[end + 2] = MAPPED;
    this.#ends[end + 3] = this.arena.view.getInt32(at, true);
  }
}
