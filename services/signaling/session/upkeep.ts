import { PLAIN_IP } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { buildNotify } from "../notify.ts";
import type { Session } from "./session.ts";

/** RFC 9028 §4.10. */
const KEEPALIVE_INTERVAL = seconds(15);
/** Timers cannot be set further ahead than 2^31 milliseconds. */
const LONGEST_TIMER = seconds(86_400);

/** What a session does by the clock and by volume: NAT keepalives, rekeying, and closing when idle. */
export class Upkeep {
  readonly #session: Session;
  #sentAt: Millis = 0;
  #activeAt: Millis = 0;
  #renewedAt: Millis = 0;
  #bytes = 0;
  /** It says the same each time, so it is signed once. */
  #keepalive?: Uint8Array;

  constructor(session: Session) {
    this.#session = session;
  }

  start(): void {
    this.#sentAt = this.#activeAt = this.#renewedAt = this.#now;
    this.#keepAlive();
    this.schedule();
  }

  /** Sets the timers from the settings in force. */
  schedule(): void {
    this.#watchIdleness();
    this.#watchAge();
  }

  traffic(sent: number, received: number): void {
    const { host, association, rekeying } = this.#session;
    this.#activeAt = this.#now;
    if (sent > 0) this.#sentAt = this.#now;
    if (received > 0) association.reassure();
    this.#bytes += sent + received;
    if (this.#bytes >= host.context.settings.crypto.rekey_after_bytes && !rekeying.isBusy) rekeying.rekeyAll(false);
  }

  rekeyed(withDh: boolean): void {
    this.#bytes = 0;
    if (withDh) this.#renewedAt = this.#now;
  }

  get #now(): Millis {
    return this.#session.host.context.clock.now();
  }

  #keepAlive(): void {
    const session = this.#session;
    const { association: { local, peer }, transport } = session;
    if (this.#now >= this.#sentAt + KEEPALIVE_INTERVAL) {
      const carrier = transport.mode === "default" ? "clear" : "esp";
      for (const path of session.paths.filter(({ remote }) => remote.port !== PLAIN_IP)) {
        session.send(this.#keepalive ??= buildNotify(local, peer, "NAT_KEEPALIVE"), [{ carrier, path }]);
      }
      this.#sentAt = this.#now;
    }
    session.timers.set("keepalive", this.#sentAt + KEEPALIVE_INTERVAL - this.#now, () => this.#keepAlive());
  }

  /** RFC 7401 §4.4.1, the Unused Association Lifetime. A registration is a use. */
  #watchIdleness(): void {
    const { host, association, timers, closing } = this.#session;
    const limit = seconds(host.context.settings.crypto.idle_timeout_seconds);
    if (limit === 0) return timers.cancel("idle");
    if (host.registrations.wants(association.peer) || host.registrar.serves(association.peer)) {
      this.#activeAt = this.#now;
    }
    const left = this.#activeAt + limit - this.#now;
    if (left <= 0) return closing.close();
    timers.set("idle", Math.min(left, LONGEST_TIMER), () => this.#watchIdleness());
  }

  /** Rekeying by time always brings a new Diffie-Hellman secret. The responder waits longer, so the two seldom cross. */
  #watchAge(): void {
    const { host, keys, rekeying, timers } = this.#session;
    const limit = seconds(host.context.settings.crypto.rekey_after_seconds) * (keys.initiator ? 0.9 : 1);
    if (this.#now >= this.#renewedAt + limit) {
      this.#renewedAt = this.#now;
      rekeying.rekeyAll(true);
    }
    timers.set("rekey", Math.min(this.#renewedAt + limit - this.#now, LONGEST_TIMER), () => this.#watchAge());
  }
}
