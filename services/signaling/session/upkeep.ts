import { PLAIN_IP } from "../../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { buildNotify } from "../core/build_notify.ts";
import { onTick } from "../core/on_tick.ts";
import { keep, type Kept, recall } from "./kept.ts";
import type { PeerLink } from "./peer_link.ts";
import type { Rekeying } from "./rekeying.ts";

/** RFC 9028 §4.10. */
const KEEPALIVE_INTERVAL = seconds(15);

export interface UpkeepOwner {
  readonly isOpen: boolean;
  /** One of the hosts is registered with the other. */
  readonly carriesRegistration: boolean;
  close(): void;
}

/** What a session does by the clock and by volume: NAT keepalives, rekeying, and closing when idle. */
export class Upkeep {
  readonly #link: PeerLink;
  readonly #rekeying: Pick<Rekeying, "isBusy" | "rekeyAll">;
  readonly #owner: UpkeepOwner;
  #sentAt: Millis = 0;
  #activeAt: Millis = 0;
  #renewedAt: Millis = 0;
  #bytes = 0;
  /** The keepalive says the same each time, so it is signed once. */
  #keepalive?: Kept;
  #timer?: Timer;

  constructor(link: PeerLink, rekeying: Pick<Rekeying, "isBusy" | "rekeyAll">, owner: UpkeepOwner) {
    this.#link = link;
    this.#rekeying = rekeying;
    this.#owner = owner;
  }

  start(): void {
    this.#sentAt = this.#activeAt = this.#renewedAt = this.#now;
    this.schedule();
  }

  /** Does what is due by the settings in force, and sets the timer for what is next. */
  schedule(): void {
    this.stop();
    const idleAt = this.#idleAt();
    if (this.#now >= idleAt) return this.#owner.close();
    const next = Math.min(idleAt, this.#keepAlive(), this.#rekeyIfOld());
    if (!this.#owner.isOpen) return;
    const { clock } = this.#link.context;
    this.#timer = clock.after(onTick(clock, next - this.#now), () => this.schedule());
  }

  stop(): void {
    this.#timer?.cancel();
  }

  traffic(sent: number, received: number): void {
    this.#activeAt = this.#now;
    if (sent > 0) this.#sentAt = this.#now;
    this.#bytes += sent + received;
    const limit = this.#link.context.settings.crypto.rekey_after_bytes;
    if (this.#bytes >= limit && !this.#rekeying.isBusy) this.#rekeying.rekeyAll(false);
  }

  rekeyed(withDh: boolean): void {
    this.#bytes = 0;
    if (withDh) this.#renewedAt = this.#now;
  }

  get #now(): Millis {
    return this.#link.context.clock.now();
  }

  #keepAlive(): Millis {
    const { local, peer, routes } = this.#link;
    if (this.#now >= this.#sentAt + KEEPALIVE_INTERVAL) {
      for (const path of routes.paths.filter(({ remote }) => remote.port !== PLAIN_IP)) {
        this.#keepalive ??= keep(buildNotify(local, peer, "NAT_KEEPALIVE"));
        routes.send(recall(this.#keepalive), [{ carrier: routes.datagramCarrier, path }]);
      }
      this.#sentAt = this.#now;
    }
    return this.#sentAt + KEEPALIVE_INTERVAL;
  }

  /** RFC 7401 §4.4.1, the Unused Association Lifetime. A registration is a use. */
  #idleAt(): Millis {
    if (this.#owner.carriesRegistration) this.#activeAt = this.#now;
    return this.#activeAt + (seconds(this.#link.context.settings.crypto.idle_timeout_seconds) || Infinity);
  }

  /** Rekeying by time always brings a new Diffie-Hellman secret. The responder waits longer, so the two seldom cross. */
  #rekeyIfOld(): Millis {
    const { context, keys } = this.#link;
    const limit = seconds(context.settings.crypto.rekey_after_seconds) * (keys.initiator ? 0.9 : 1);
    if (this.#now >= this.#renewedAt + limit) {
      this.#renewedAt = this.#now;
      this.#rekeying.rekeyAll(true);
    }
    return this.#renewedAt + limit;
  }
}
