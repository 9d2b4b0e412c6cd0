import { equalBytes } from "@noble/ciphers/utils.js";
import { type Clock, type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { PIECE } from "../../../shared/wire/parameters/extensions.ts";
import { isPiece, PieceStore } from "../../../shared/wire/pieces.ts";
import type { Arrival } from "../core/way.ts";

/** Pieces outlast their use, so that of a packet that is sent again only what was lost has to arrive. */
const LIFETIME = seconds(5);
/** Past either bound, the sender that was heard longest ago loses what it has sent. */
const most = { senders: 1024, bytes: 4 * 2 ** 20 };
/** A sender's packets that wait for pieces: several UPDATEs, or an I2 and damaged copies of it. */
const MAX_WAITING = 4;

export interface Received {
  readonly packet: Packet;
  readonly arrival: Arrival;
}

interface Sender {
  readonly pieces: PieceStore;
  waiting: Received[];
  heardAt: Millis;
}

const bytesOf = ({ pieces, waiting }: Sender): number =>
  waiting.reduce((sum, { packet }) => sum + packet.bytes.length, pieces.bytes);

/** Joins packets and their pieces, in whatever order they come. The caller has checked that each is worth keeping. */
export class Assembly {
  /** In the order in which they were last heard. */
  readonly #senders = new Map<string, Sender>();
  #bytes = 0;
  #timer?: Timer;

  constructor(private readonly clock: Clock) {}

  /** The packets that are whole now. `from` names the exchange or the session. Throws `Malformed`. */
  add(from: string, received: Received): Received[] {
    const { packet } = received;
    const piece = packet.require(PIECE);
    const sender = this.#take(from) ?? { pieces: new PieceStore(), waiting: [], heardAt: 0 };
    if (isPiece(packet)) sender.pieces.add(piece);
    else {
      const others = sender.waiting.filter((other) => !equalBytes(other.packet.bytes, packet.bytes));
      sender.waiting = [...others, received].slice(-MAX_WAITING);
    }
    const whole = sender.waiting.filter(({ packet }) => sender.pieces.chain(packet.require(PIECE)));
    sender.waiting = sender.waiting.filter((each) => !whole.includes(each));
    sender.heardAt = this.clock.now();
    this.#senders.set(from, sender);
    this.#bytes += bytesOf(sender);
    this.#trim();
    return whole.map(({ packet, arrival }) => ({ packet: sender.pieces.complete(packet)!, arrival }));
  }

  #take(from: string): Sender | undefined {
    const sender = this.#senders.get(from);
    if (sender) this.#bytes -= bytesOf(sender);
    this.#senders.delete(from);
    return sender;
  }

  #trim(): void {
    for (const [from, { heardAt }] of this.#senders) {
      const isFull = this.#senders.size > most.senders || this.#bytes > most.bytes;
      if (!isFull && this.clock.now() - heardAt < LIFETIME) break;
      this.#take(from);
    }
    if (this.#senders.size === 0) return;
    this.#timer ??= this.clock.after(LIFETIME, () => {
      this.#timer = undefined;
      this.#trim();
    });
  }
}
