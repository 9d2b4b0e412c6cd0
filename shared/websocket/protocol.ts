/**
 * What both ends of a WebSocket agree on. Each binary message is a run of datagrams, as they would be in UDP:
 *
 *   size (2 bytes, big-endian) | datagram of that size | ... | last datagram, which may be shorter
 *
 * That is the shape in which UDP GSO and GRO pass datagrams, so a message is passed on without being taken apart.
 */
import type { ClientOptions } from "ws";

export const SUBPROTOCOL = "hipnet.1";

/** The request header by which a caller that connects again gets the stand-in that it had. */
export const RESUME_HEADER = "hipnet-resume";

export const SIZE_BYTES = 2;
/** What one UDP GSO message can hold over IPv4, on every kernel. */
export const MAX_RUN_BYTES = 65_507;
export const MAX_DATAGRAMS = 64;

/** Ciphertext does not compress, and pongs are sent through a bounded queue. */
export const socketOptions = {
  maxPayload: SIZE_BYTES + MAX_RUN_BYTES,
  perMessageDeflate: false,
  autoPong: false,
} as const satisfies ClientOptions;

export interface Run {
  /** The length of each datagram but the last. */
  readonly size: number;
  readonly bytes: Uint8Array;
}

export function writeMessage({ size, bytes }: Run): Uint8Array {
  const message = new Uint8Array(SIZE_BYTES + bytes.length);
  message.set([size >> 8, size]);
  message.set(bytes, SIZE_BYTES);
  return message;
}

/** Returns nothing if the message is malformed. */
export function readMessage(message: Uint8Array): Run | undefined {
  const [size, bytes] = [message[0] << 8 | message[1], message.subarray(SIZE_BYTES)];
  const fits = size > 0 && size <= bytes.length && bytes.length <= Math.min(MAX_RUN_BYTES, MAX_DATAGRAMS * size);
  return fits ? { size, bytes } : undefined;
}

/** Four zero bytes stand before a HIP packet, where ESP has its SPI (RFC 9028 §5.1). */
const MARKER_BYTES = 4;
const TYPE_AT = MARKER_BYTES + 2;

/** The packet types of the run's HIP packets. */
export function hipTypesIn({ size, bytes }: Run): number[] {
  const types: number[] = [];
  for (let at = 0; at < bytes.length; at += size) {
    if ((bytes[at] | bytes[at + 1] | bytes[at + 2] | bytes[at + 3]) === 0) types.push(bytes[at + TYPE_AT] & 0x7f);
  }
  return types;
}

/** R2 and UPDATE (RFC 7401 §5.3). Like ESP, they are sent only to one who has an association, direct or relayed. */
const PROVING_TYPES = [4, 16];

export function provesAssociation(run: Run): boolean {
  const types = hipTypesIn(run);
  return types.length === 0 || types.some((type) => PROVING_TYPES.includes(type));
}
