import { ipFamily } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import { IPV4_HEADER_BYTES, IPV6_HEADER_BYTES, UDP_HEADER_BYTES } from "./headers.ts";

/** The sizes that a suite and a dialect give an ESP packet (RFC 4303 §2). */
export interface EspFormat {
  /** The SPI, the sequence number and the IV. */
  readonly headerBytes: number;
  /** The payload and trailer are padded to a multiple of this, which is a power of two. */
  readonly blockBytes: number;
  readonly icvBytes: number;
}

export const SPI_AND_SEQUENCE_BYTES = 8;
export const TRAILER_BYTES = 2;

/** A copy whose shape is always the same, so that optimised code meets only one. */
export function copyFormat({ headerBytes, blockBytes, icvBytes }: EspFormat): EspFormat {
  return { headerBytes, blockBytes, icvBytes };
}

export function sealedLength(format: EspFormat, payloadLength: number): number {
  const padded = (payloadLength + TRAILER_BYTES + format.blockBytes - 1) & -format.blockBytes;
  return format.headerBytes + padded + format.icvBytes;
}

/** The largest payload whose ESP packet has at most `room` bytes. */
export function payloadLimit(format: EspFormat, room: number): number {
  return ((room - format.headerBytes - format.icvBytes) & -format.blockBytes) - TRAILER_BYTES;
}

/** The IP and UDP headers in front of ESP or HIP on a path. */
export function outerBytes({ remote }: Path): number {
  return (ipFamily(remote.address) === 4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES) +
    (remote.port ? UDP_HEADER_BYTES : 0);
}
