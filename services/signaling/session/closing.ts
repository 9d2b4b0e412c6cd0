import { type Millis, seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { ECHO_REQUEST_SIGNED } from "../../../shared/wire/parameters/base.ts";
import { drop, type Outcome } from "../core/outcome.ts";
import type { Arrival } from "../core/way.ts";
import { echoesOf, isEchoed } from "./echoes.ts";
import type { PeerLink } from "./peer_link.ts";
import type { UpdateChannel } from "./update_channel.ts";

/** How long CLOSE is retransmitted. CLOSED lasts twice as long, so that each gets its answer. */
const CLOSING_TIME = seconds(3);
/** The time that the kernel gets to send a CLOSE_ACK on TCP before the SAs under it go. */
const FLUSH_TIME: Millis = 50;

export interface ClosingOwner {
  /** The session is no longer open, and is to stop all else that it does. */
  closingBegan(): void;
  removeSas(): void;
  /** Nothing more will be sent or answered. */
  closingEnded(): void;
}

/** CLOSE and CLOSE_ACK (RFC 7401 §6.14, §6.15). */
export class Closing {
  /** Undefined while the session is open. */
  state?: "CLOSING" | "CLOSED";
  readonly #link: PeerLink;
  readonly #updates: Pick<UpdateChannel, "timeout">;
  readonly #owner: ClosingOwner;
  readonly #timers: Timers<"retransmit" | "end" | "flush">;
  #nonce?: Uint8Array;
  #waiting?: ((acknowledged: boolean) => void)[];

  constructor(link: PeerLink, updates: Pick<UpdateChannel, "timeout">, owner: ClosingOwner) {
    this.#link = link;
    this.#updates = updates;
    this.#owner = owner;
    this.#timers = new Timers(link.context.clock);
  }

  /** The SAs go at once, unless CLOSE has to travel inside them. */
  close(done?: (acknowledged: boolean) => void): void {
    const { routes, context } = this.#link;
    if (this.state === "CLOSED") return done?.(true);
    if (done) (this.#waiting ??= []).push(done);
    if (this.state === "CLOSING") return;

    this.#nonce = context.random(16);
    const packet = this.#link.seal("CLOSE", [ECHO_REQUEST_SIGNED.of(this.#nonce)]);
    const inside = routes.mode !== "default";
    const deadline = context.clock.now() + CLOSING_TIME;
    const transmit = (attempt: number): void => {
      const left = deadline - context.clock.now();
      if (left <= 0) return this.#owner.closingEnded();
      // A peer that has answered no longer has the SAs, so a CLOSE that stays unanswered leaves them (RFC 6261 §5).
      const carrier = inside && left > CLOSING_TIME / 2 ? routes.carrier : "clear";
      if (carrier !== "tcp" || attempt === 0) routes.send(packet, routes.ways(attempt, carrier));
      this.#timers.set("retransmit", this.#updates.timeout(attempt), () => transmit(attempt + 1));
    };
    this.#enter("CLOSING");
    if (!inside) this.#owner.removeSas();
    transmit(0);
  }

  onClose(packet: Packet, arrival: Arrival): Outcome {
    const link = this.#link;
    if (!link.hasMac(packet)) return drop("bad-mac");
    if (this.state === "CLOSED" && !link.mayRepeat()) return drop("replayed");
    if (!link.hasSignature(packet)) return drop("bad-signature");
    packet.require(ECHO_REQUEST_SIGNED);

    const { signed, unsigned } = echoesOf(packet);
    link.routes.send(link.seal("CLOSE_ACK", [...signed, ...unsigned]), [arrival]);
    if (this.state === "CLOSED") return;
    link.context.log.info("closed by the peer", { peer: link.name });
    this.#enter("CLOSED");
    this.#settle(true);
    this.#timers.set("end", 2 * CLOSING_TIME, () => this.#owner.closingEnded());
    if (arrival.carrier === "tcp") this.#timers.set("flush", FLUSH_TIME, () => this.#owner.removeSas());
    else this.#owner.removeSas();
  }

  onCloseAck(packet: Packet): Outcome {
    const link = this.#link;
    if (!this.#nonce) return drop("unexpected-close-ack");
    if (!link.hasMac(packet)) return drop("bad-mac");
    if (!isEchoed(this.#nonce, packet)) return drop("bad-echo");
    if (!link.hasSignature(packet)) return drop("bad-signature");
    const waiting = this.#waiting?.splice(0) ?? [];
    this.#owner.closingEnded();
    for (const done of waiting) done(true);
  }

  /** The session is being thrown away, closed or not. */
  stop(): void {
    this.#timers.cancelAll();
    this.state = "CLOSED";
    this.#settle(false);
  }

  #settle(acknowledged: boolean): void {
    for (const done of this.#waiting?.splice(0) ?? []) done(acknowledged);
  }

  #enter(state: "CLOSING" | "CLOSED"): void {
    this.state = state;
    this.#timers.cancelAll();
    this.#owner.closingBegan();
  }
}
