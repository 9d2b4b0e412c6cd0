import { associationId } from "../../../shared/bus/contract/association_key.ts";
import { decode, encode } from "../../../shared/bus/encoding.ts";
import { cutIntoPieces, LetterPieces } from "../../../shared/network/letter_pieces.ts";
import { Letter } from "../../../shared/network/letters.ts";
import { notifyTypes } from "../../../shared/registry/notifications.ts";
import type { Clock } from "../../../shared/runtime/clock.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { NOTIFICATION } from "../../../shared/wire/parameters/base.ts";
import type { Association } from "../association/association.ts";
import { type Drop, drop } from "../core/outcome.ts";

/** Letters that wait for a base exchange. Their senders repeat them, so holding them only saves time. */
const MAX_WAITING = 4;

/** Carries letters between two hosts, as NOTIFY packets inside ESP. ESP vouches for them, so they are not signed. */
export class Post {
  readonly #pieces: LetterPieces;
  readonly #waiting = new WeakMap<Association, Letter[]>();

  constructor(clock: Clock) {
    this.#pieces = new LetterPieces(clock);
  }

  send(association: Association, letter: Letter): void {
    const { live, local, peer } = association;
    if (!live) {
      return void this.#waiting.set(association, [...this.#waiting.get(association) ?? [], letter].slice(-MAX_WAITING));
    }
    const { routes } = live.link;
    const header = { type: "NOTIFY", version: local.version, sender: local.hit, receiver: peer } as const;
    for (const data of cutIntoPieces(encode(Letter, letter))) {
      const packet = buildPacket(header, [NOTIFICATION.of({ type: notifyTypes.LETTER, data })]);
      routes.send(packet, routes.ways(0, "esp"));
    }
  }

  /** The association has a new session. */
  established(association: Association): void {
    for (const letter of this.#waiting.get(association) ?? []) this.send(association, letter);
    this.#waiting.delete(association);
  }

  /** Returns the letter that this piece completes, if any. A host that is not `trusted` may send only short ones. */
  receive({ key }: Association, piece: Uint8Array, { trusted }: { trusted: boolean }): Letter | Drop | undefined {
    const whole = this.#pieces.add(associationId(key), piece, trusted);
    if (whole === "refused") return drop("bad-letter");
    const decoded = whole && decode(Letter, whole);
    return decoded && ("value" in decoded ? decoded.value : drop("bad-letter"));
  }
}
