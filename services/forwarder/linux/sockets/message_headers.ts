/** The layout of `struct mmsghdr` and `struct cmsghdr` on 64-bit Linux. */
import { type NativeArena, VECTOR_BYTES } from "../native_arena.ts";

export const HEADER_BYTES = 64;
export const Header = { NAME: 0, NAME_LENGTH: 8, VECTOR: 16, VECTORS: 24, CONTROL: 32, CONTROL_LENGTH: 40, LENGTH: 56 };
export const Control = { LENGTH: 0, LEVEL: 8, TYPE: 12, DATA: 16 } as const;
/** Room for IPv6's packet information, a traffic class and a segment size. */
export const CONTROL_BYTES = 96;

/** Each header's address, vector and control messages lie together in a room of its own. */
export const Room = { NAME: 0, VECTOR: 32, CONTROL: 32 + VECTOR_BYTES } as const;
export const ROOM_BYTES = Room.CONTROL + CONTROL_BYTES;

/** Sets aside `count` headers that point to their rooms. */
export function allocateHeaders(arena: NativeArena, count: number): { headers: number; rooms: number } {
  const headers = arena.allocate(count * HEADER_BYTES);
  const rooms = arena.allocate(count * ROOM_BYTES);
  for (let i = 0; i < count; i++) {
    const [header, room] = [headers + i * HEADER_BYTES, rooms + i * ROOM_BYTES];
    arena.setPointer(header + Header.NAME, room + Room.NAME);
    arena.setPointer(header + Header.VECTOR, room + Room.VECTOR);
    arena.view.setUint32(header + Header.VECTORS, 1, true);
    arena.setPointer(header + Header.CONTROL, room + Room.CONTROL);
  }
  return { headers, rooms };
}

export function controlSpace(dataBytes: number): number {
  return (Control.DATA + dataBytes + 7) & ~7;
}
