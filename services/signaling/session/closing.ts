import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { ECHO_REQUEST_SIGNED } from "../../../shared/wire/parameters/base.ts";
import type { Arrival } from "../arrival.ts";
import { drop, type Outcome } from "../outcome.ts";
import { echoesOf, isEchoed } from "./echoes.ts";
import type { Session } from "./session.ts";

/** How long CLOSE is retransmitted. CLOSED lasts twice as long, so that each gets its answer. */
const CLOSING_TIME = seconds(3);
/** The time that the kernel gets to send a CLOSE_ACK on TCP before the SAs under it go. */
const FLUSH_TIME: Millis = 50;

/** CLOSE and CLOSE_ACK (RFC 7401 §6.14, §6.15). */
export class Closing {
  readonly #session: Session;
  #nonce?: Uint8Array;
  #waiting?: ((acknowledged: boolean) => void)[];

  constructor(session: Session) {
    this.#session = session;
  }

  /** The SAs go at once, unless CLOSE has to travel inside them. */
  close(done?: (acknowledged: boolean) => void): void {
    const session = this.#session;
    const { host, association, transport } = session;
    if (session.state === "CLOSED") return done?.(true);
    if (done) (this.#waiting ??= []).push(done);
    if (session.state === "CLOSING") return;

    this.#nonce = host.random(16);
    const packet = session.seal("CLOSE", [ECHO_REQUEST_SIGNED.of(this.#nonce)]);
    const inside = transport.mode !== "default";
    const deadline = host.context.clock.now() + CLOSING_TIME;
    const transmit = (attempt: number): void => {
      const left = deadline - host.context.clock.now();
      if (left <= 0) return association.disconnect();
      // A peer that has answered no longer has the SAs, so a CLOSE that stays unanswered leaves them (RFC 6261 §5).
      const carrier = inside && left > CLOSING_TIME / 2 ? transport.carrier : "clear";
      if (carrier !== "tcp" || attempt === 0) session.send(packet, session.ways(attempt, carrier));
      session.timers.set("close", session.updates.timeout(attempt), () => transmit(attempt + 1));
    };
    this.#enter("CLOSING");
    if (!inside) this.#removeSas();
    transmit(0);
  }

  onClose(packet: Packet, arrival: Arrival): Outcome {
    const session = this.#session;
    const { association, host, timers } = session;
    if (!session.hasMac(packet)) return drop("bad-mac");
    if (session.state === "CLOSED" && !session.mayRepeat()) return drop("replayed");
    if (!session.hasSignature(packet)) return drop("bad-signature");
    packet.require(ECHO_REQUEST_SIGNED);

    const { signed, unsigned } = echoesOf(packet);
    session.send(session.seal("CLOSE_ACK", [...signed, ...unsigned]), [arrival]);
    if (session.state === "CLOSED") return;
    host.context.log.info("closed by the peer", { peer: association.name });
    // In I2-SENT the session is not the association's yet.
    association.session = session;
    this.#enter("CLOSED");
    this.settle(true);
    timers.set("close", 2 * CLOSING_TIME, () => association.disconnect());
    if (arrival.carrier === "tcp") timers.set("fallback", FLUSH_TIME, () => this.#removeSas());
    else this.#removeSas();
  }

  onCloseAck(packet: Packet): Outcome {
    const session = this.#session;
    if (!this.#nonce) return drop("unexpected-close-ack");
    if (!session.hasMac(packet)) return drop("bad-mac");
    if (!isEchoed(this.#nonce, packet)) return drop("bad-echo");
    if (!session.hasSignature(packet)) return drop("bad-signature");
    const waiting = this.#waiting?.splice(0) ?? [];
    session.association.disconnect();
    for (const done of waiting) done(true);
  }

  settle(acknowledged: boolean): void {
    for (const done of this.#waiting?.splice(0) ?? []) done(acknowledged);
  }

  #enter(state: "CLOSING" | "CLOSED"): void {
    const session = this.#session;
    session.state = state;
    session.quiesce();
    session.association.hangUp();
    session.host.registrar.end(session.association.peer);
    session.host.registrations.sessionEnded(session.association);
    session.association.publish();
  }

  #removeSas(): void {
    this.#session.hasSas = false;
    this.#session.transport.stop();
    this.#session.association.sas.clear();
  }
}
