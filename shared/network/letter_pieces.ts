/**
 * A letter travels in pieces that each fit a path of 1,280 bytes. A piece starts with six bytes of the letter's hash,
 * its index and the last index. Since a letter that is sent again has the same hash, its pieces fill each other's gaps.
 */
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import { type Clock, type Millis, seconds } from "../runtime/clock.ts";
import { concat, u8 } from "../wire/bytes.ts";

const PIECE_BYTES = 1024;
const ID_BYTES = 6;
const HEADER_BYTES = ID_BYTES + 2;
const MAX_PIECES = 256;
/** Enough for a question to join. */
const MAX_UNTRUSTED_PIECES = 4;
/** Unfinished letters: from one sender, in bytes from all, and how long one waits for its next piece. */
const unfinished = { perSender: 4, bytes: 8e6, time: seconds(15) };

export function cutIntoPieces(letter: Uint8Array): Uint8Array[] {
  const last = Math.ceil(letter.length / PIECE_BYTES) - 1;
  if (last >= MAX_PIECES) throw new RangeError(`a letter of ${letter.length} bytes is too long`);
  const id = last > 0 ? sha256(letter).subarray(0, ID_BYTES) : new Uint8Array(ID_BYTES);
  return Array.from(
    { length: last + 1 },
    (_, i) => concat(id, u8(i, last), letter.subarray(i * PIECE_BYTES, (i + 1) * PIECE_BYTES)),
  );
}

interface Unfinished {
  readonly sender: string;
  readonly pieces: Map<number, Uint8Array>;
  /** What it will take when it is whole. */
  readonly bytes: number;
  at: Millis;
}

/** Puts letters together again. */
export class LetterPieces {
  /** The least recently added to first. */
  readonly #unfinished = new Map<string, Unfinished>();

  constructor(private readonly clock: Pick<Clock, "now">) {}

  /** Returns the letter once this was its last missing piece. */
  add(sender: string, piece: Uint8Array, trusted: boolean): Uint8Array | "refused" | undefined {
    const [index, last] = piece.subarray(ID_BYTES, HEADER_BYTES);
    const contents = piece.subarray(HEADER_BYTES);
    const fits = contents.length > 0 && contents.length <= PIECE_BYTES && index <= last;
    if (!fits || (!trusted && last >= MAX_UNTRUSTED_PIECES)) return "refused";
    if (last === 0) return contents;

    const id = `${sender} ${bytesToHex(piece.subarray(0, ID_BYTES))} ${last}`;
    const letter = this.#unfinished.get(id) ?? this.#begin(sender, (last + 1) * PIECE_BYTES);
    this.#unfinished.delete(id);
    letter.pieces.set(index, contents.slice());
    letter.at = this.clock.now();
    if (letter.pieces.size > last) return concat(...Array.from({ length: last + 1 }, (_, i) => letter.pieces.get(i)!));
    this.#unfinished.set(id, letter);
  }

  /** Makes room by dropping the oldest. */
  #begin(sender: string, bytes: number): Unfinished {
    const now = this.clock.now();
    let [total, fromSender] = [bytes, 1];
    for (const [id, letter] of [...this.#unfinished].reverse()) {
      const isTooMany = letter.sender === sender && ++fromSender > unfinished.perSender;
      if (isTooMany || now - letter.at > unfinished.time || (total += letter.bytes) > unfinished.bytes) {
        this.#unfinished.delete(id);
      }
    }
    return { sender, pieces: new Map(), bytes, at: now };
  }
}
