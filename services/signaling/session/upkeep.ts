import { PLAIN_IP } from "../../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { buildNotify } from "../notify.ts";
import { keep, type Kept, recall } from "./kept.ts";
import type { Session } from "./session.ts";

/** RFC 9028 §4.10. */
const KEEPALIVE_INTERVAL = seconds(15);

/** What a session does by the clock and by volume: NAT keepalives, rekeying, and closing when idle. */
export class Upkeep {
  readonly #session: Session;
  #sentAt: Millis = 0;
  #activeAt: Millis = 0;
  #renewedAt: Millis = 0;
  #bytes = 0;
  /** It says the same each time, so it is signed once. */
  #keepalive?: Kept;
  #timer?: Timer;

  constructor(session: Session) {
    this.#session = session;
  }

  start(): void {
    this.#sentAt = this.#activeAt = this.#renewedAt = this.#now;
    this.schedule();
  }

  /** Does what is due by the settings in force, and sets the timer for what is next. */
  schedule(): void {
    this.stop();
    const idleAt = this.#idleAt();
    if (this.#now >= idleAt) return this.#session.closing.close();
    const next = Math.min(idleAt, this.#keepAlive(), this.#rekeyIfOld());
    if (!this.#session.isOpen) return;
    this.#timer = this.#session.host.context.clock.after(next - this.#now, () => this.schedule());
  }

  stop(): void {
    this.#timer?.cancel();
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

  #keepAlive(): Millis {
    const session = this.#session;
    const { association: { local, peer }, transport } = session;
    if (this.#now >= this.#sentAt + KEEPALIVE_INTERVAL) {
      const carrier = transport.mode === "default" ? "clear" : "esp";
      for (const path of session.paths.filter(({ remote }) => remote.port !== PLAIN_IP)) {
        this.#keepalive ??= keep(buildNotify(local, peer, "NAT_KEEPALIVE"));
        session.send(recall(this.#keepalive), [{ carrier, path }]);
      }
      this.#sentAt = this.#now;
    }
    return this.#sentAt + KEEPALIVE_INTERVAL;
  }

  /** RFC 7401 §4.4.1, the Unused Association Lifetime. A registration is a use. */
  #idleAt(): Millis {
    const { host, association: { peer } } = this.#session;
    if (host.registrations.wants(peer) || host.registrar.serves(peer)) this.#activeAt = this.#now;
    return this.#activeAt + (seconds(host.context.settings.crypto.idle_timeout_seconds) || Infinity);
  }

  /** Rekeying by time always brings a new Diffie-Hellman secret. The responder waits longer, so the two seldom cross. */
  #rekeyIfOld(): Millis {
    const { host, keys, rekeying } = this.#session;
    const limit = seconds(host.context.settings.crypto.rekey_after_seconds) * (keys.initiator ? 0.9 : 1);
    if (this.#now >= this.#renewedAt + limit) {
      this.#renewedAt = this.#now;
      rekeying.rekeyAll(true);
    }
    return this.#renewedAt + limit;
  }
}
