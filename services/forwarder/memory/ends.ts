import { ipFromBytes, ipToMappedBytes } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";

/**
 * A path as words, which the fast path can fill and compare. Addresses are four words in memory order, IPv4 in its
 * mapped form. What a path leaves open is zero.
 */
export type Ends = Int32Array;

export const End = { REMOTE: 0, PORT: 4, LOCAL: 5, IFINDEX: 9, LOCAL_PORT: 10 } as const;
export const ENDS_WORDS = 11;

/** The third word of an IPv4-mapped address. */
export const MAPPED = 0xffff0000 | 0;

export function endsOf(path: Path): Ends {
  const ends = new Int32Array(ENDS_WORDS);
  ends.set(new Int32Array(ipToMappedBytes(path.remote.address).buffer), End.REMOTE);
  if (path.local) ends.set(new Int32Array(ipToMappedBytes(path.local).buffer), End.LOCAL);
  ends[End.PORT] = path.remote.port;
  ends[End.IFINDEX] = path.ifindex ?? 0;
  ends[End.LOCAL_PORT] = path.localPort ?? 0;
  return ends;
}

export function isIpv4(ends: Ends): boolean {
  return ends[0] === 0 && ends[1] === 0 && ends[2] === MAPPED;
}

/** The 4 or 16 bytes of the address at End.REMOTE or End.LOCAL. */
function addressBytes(ends: Ends, end: number): Uint8Array {
  return new Uint8Array(ends.slice(isIpv4(ends) ? end + 3 : end, end + 4).buffer);
}

/** The way back for a packet that has arrived. */
export function pathOf(ends: Ends): Path {
  return {
    remote: { address: ipFromBytes(addressBytes(ends, End.REMOTE)), port: ends[End.PORT] },
    local: ipFromBytes(addressBytes(ends, End.LOCAL)),
    ...ends[End.IFINDEX] > 0 && { ifindex: ends[End.IFINDEX] },
    ...ends[End.LOCAL_PORT] > 0 && { localPort: ends[End.LOCAL_PORT] },
  };
}

export function sameRemote(a: Ends, b: Ends): boolean {
  return a[3] === b[3] && a[End.PORT] === b[End.PORT] && a[2] === b[2] && a[1] === b[1] && a[0] === b[0];
}

/** Compares `a` with the path that begins at word `bAt` of `b`. */
export function sameEnds(a: Ends, b: Int32Array, bAt = 0): boolean {
  for (let i = 0; i < ENDS_WORDS; i++) if (a[i] !== b[bAt + i]) return false;
  return true;
}

export function sameLocal(a: Ends, b: Ends): boolean {
  return a.subarray(End.LOCAL, End.LOCAL + 4).every((word, i) => word === b[End.LOCAL + i]);
}
