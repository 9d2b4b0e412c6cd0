/**
 * Parameters that would make a packet too large form its annex, which is cut into pieces. The first piece is in the
 * packet itself, and each names the next by its digest, so the packet's MAC and signature cover them all.
 */
import { hashes } from "../crypto/hashes.ts";
import { concat, Malformed } from "./bytes.ts";
import type { Packet } from "./packet.ts";
import { HIP_SIGNATURE } from "./parameters/base.ts";
import { PIECE, type Piece, PIECE_DIGEST_BYTES } from "./parameters/extensions.ts";
import { encodeTlv, type ReceivedTlv, type Tlv, TLV_HEADER_BYTES, tlvAt } from "./tlv.ts";

/** With IPv6, UDP and all that a relay adds, a packet of this size makes a datagram of 1,156 bytes. */
export const SMALL_PACKET_BYTES = 1024;
/** Those beside one packet. Eight certificates of the largest size and an ML-KEM key take 28. */
export const MAX_PIECES = 32;
/** An annex is read before any MAC or signature of an I2, and again for each copy of it, so that has to be cheap. */
const MAX_ANNEX_PARAMETERS = 16;
/** What a PIECE takes beside its data. */
export const PIECE_OVERHEAD_BYTES = TLV_HEADER_BYTES + PIECE_DIGEST_BYTES;

const LAST = new Uint8Array(PIECE_DIGEST_BYTES);

const digestOf = ({ next, data }: Piece): Uint8Array => hashes.sha256(concat(next, data));

/** Cuts an annex so that its first PIECE takes at most `firstRoom` bytes, and each other `room`. Throws `Malformed`. */
export function cutAnnex(annex: readonly Tlv[], firstRoom: number, room: number): Tlv[] {
  const bytes = concat(...annex.toSorted((a, b) => a.type - b.type).map(encodeTlv));
  const parts = [bytes.subarray(0, Math.max(firstRoom - PIECE_OVERHEAD_BYTES, 0))];
  const size = room - PIECE_OVERHEAD_BYTES;
  for (let at = parts[0].length; at < bytes.length; at += size) parts.push(bytes.subarray(at, at + size));
  if (parts.length > 1 + MAX_PIECES) throw new Malformed("too-large");
  const pieces: Piece[] = [];
  for (const data of parts.reverse()) pieces.unshift({ next: pieces.length > 0 ? digestOf(pieces[0]) : LAST, data });
  return pieces.map(PIECE.of);
}

/** The packet only carries a piece of another. */
export function isPiece(packet: Packet): boolean {
  return packet.has(PIECE) && !packet.has(HIP_SIGNATURE);
}

/** Pieces by their digests. No packet names a false one, so it spoils nothing; it only pushes the oldest out. */
export class PieceStore {
  readonly #pieces = new Map<string, Piece>();
  /** The size of all their data. */
  bytes = 0;

  add(piece: Piece): void {
    const digest = digestOf(piece).toBase64();
    this.#remove(digest);
    if (this.#pieces.size === MAX_PIECES) this.#remove(this.#pieces.keys().next().value!);
    this.#pieces.set(digest, piece);
    this.bytes += piece.data.length;
  }

  /** The pieces from `first` to the last, or undefined while one is missing. */
  chain(first: Piece): Piece[] | undefined {
    const chain = [first];
    for (let { next } = first; next.some(Boolean); { next } = chain.at(-1)!) {
      const piece = this.#pieces.get(next.toBase64());
      if (!piece) return undefined;
      chain.push(piece);
    }
    return chain;
  }

  /** The packet with its annex, or undefined while a piece is missing. Throws `Malformed`. */
  complete(packet: Packet): Packet | undefined {
    const chain = this.chain(packet.require(PIECE));
    return chain && packet.withAnnex(readAnnex(concat(...chain.map(({ data }) => data))));
  }

  #remove(digest: string): void {
    this.bytes -= this.#pieces.get(digest)?.data.length ?? 0;
    this.#pieces.delete(digest);
  }
}

function readAnnex(bytes: Uint8Array): ReceivedTlv[] {
  const tlvs: ReceivedTlv[] = [];
  for (let offset = 0; offset < bytes.length; offset += tlvs.at(-1)!.whole.length) {
    if (tlvs.length === MAX_ANNEX_PARAMETERS) throw new Malformed("too-large");
    const tlv = tlvAt(bytes, offset);
    if (!tlv) throw new Malformed("truncated");
    tlvs.push(tlv);
  }
  return tlvs;
}
