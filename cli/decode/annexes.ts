import type { Packet } from "../../shared/wire/packet.ts";
import { PIECE, type Piece } from "../../shared/wire/parameters/extensions.ts";
import { PieceStore } from "../../shared/wire/pieces.ts";
import type { Verdict } from "./report.ts";

/** Directions between two hosts, and packets in each, that are remembered at a time. */
const most = { directions: 1024, packets: 8 };

interface Direction {
  readonly pieces: PieceStore;
  /** The pieces of the latest whole packets, and the verdict of each packet. */
  chains: { readonly chain: readonly Piece[]; readonly verdict: Verdict }[];
}

const idOf = ({ next, data }: Piece): string => next.toHex() + data.toHex();

/** The pieces that a capture has shown, and the packets that they belong to. */
export class Annexes {
  readonly #directions = new Map<string, Direction>();

  add(piece: Packet): void {
    this.#of(piece).pieces.add(piece.require(PIECE));
  }

  /** The packet with its annex, or undefined while a piece is missing. Throws `Malformed`. */
  complete(packet: Packet): Packet | undefined {
    return this.#of(packet).pieces.complete(packet);
  }

  /** The pieces of a whole packet are as authentic as it is. */
  vouch(whole: Packet, verdict: Verdict): void {
    const direction = this.#of(whole);
    const chain = direction.pieces.chain(whole.require(PIECE))!;
    direction.chains = [{ chain, verdict }, ...direction.chains].slice(0, most.packets);
  }

  /** Undefined if no whole packet names the piece. A damaged packet says nothing against its pieces. */
  verdictOf(piece: Packet): true | null | undefined {
    const id = idOf(piece.require(PIECE));
    const naming = this.#of(piece).chains.filter(({ chain }) => chain.some((each) => idOf(each) === id));
    return naming.length === 0 ? undefined : naming.some(({ verdict }) => verdict) || null;
  }

  #of({ sender, receiver }: Packet): Direction {
    const key = `${sender} ${receiver}`;
    const direction = this.#directions.get(key) ?? { pieces: new PieceStore(), chains: [] };
    this.#directions.delete(key);
    if (this.#directions.size === most.directions) this.#directions.delete(this.#directions.keys().next().value!);
    this.#directions.set(key, direction);
    return direction;
  }
}
