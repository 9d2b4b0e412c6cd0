import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { miss, type RouteStatus } from "../../../shared/bus/contract/forwarder.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { EchoPurpose } from "../packet/echo.ts";
import type { AssociationRecords } from "./associations.ts";
import { sendEcho } from "./echoes.ts";
import type { Planes } from "./machine.ts";

export const WATCH_INTERVAL: Millis = 200;
/** A gateway is asked when nothing has come from it for this long. */
const QUIET = { inUse: 400 as Millis, idle: 5000 as Millis };
/** It counts as down when the question has been open this long, and two round trips more. */
const PATIENCE: Millis = 800;
/** Data shows that it lives, but only an answer says what it routes, so it is asked this often in any case. */
const ANSWER_LIFETIME: Millis = 3000;
/** One that has never answered is "connecting" for this long, since a base exchange may come first. */
const CONNECTING: Millis = 3000;
/** Between two questions to a gateway that is down, and between two calls for a base exchange. */
const RETRY_INTERVAL: Millis = 1000;
const MAX_ROUND_TRIP: Millis = 2000;
/** What has been observed is forgotten when the gateway has not been watched for this long. */
const MEMORY: Millis = 2000;

interface Gateway {
  watchedAt: Millis;
  /** The association's count of received bytes, when it last grew or an echo was answered, and the latter alone. */
  received: number | undefined;
  heardAt: Millis;
  answeredAt: Millis;
  /** When the first question was asked that nothing has followed, and the last. */
  silentSince?: Millis;
  askedAt: Millis;
  roundTrip: Millis;
  abilities?: number;
}

/** Finds out whether gateways live, and what they route for this host. Data that arrives saves the question. */
export class GatewayWatch {
  readonly #gateways = new Map<string, Gateway>();

  constructor(
    private readonly context: Context,
    private readonly planes: Planes,
    private readonly associations: AssociationRecords,
  ) {}

  /** To be called at each WATCH_INTERVAL for as long as the gateway matters. */
  watch(key: AssociationKey, { inUse }: { inUse: boolean }): void {
    const now = this.context.clock.now();
    const gateway = this.#current(key) ??
      {
        watchedAt: now,
        received: undefined,
        heardAt: -Infinity,
        answeredAt: -Infinity,
        askedAt: -Infinity,
        roundTrip: 0,
      };
    this.#gateways.set(associationId(key), gateway);
    gateway.watchedAt = now;
    const entry = this.associations.get(key);
    const received = entry?.ledger.received;
    if (received !== undefined && received > (gateway.received ?? received)) this.#heard(gateway);
    gateway.received = received;

    const quiet = inUse ? QUIET.inUse : QUIET.idle;
    const isDue = now - gateway.heardAt >= quiet || now - gateway.answeredAt >= Math.max(quiet, ANSWER_LIFETIME);
    const [route] = entry?.outbound.length ? entry.routes : [];
    const interval = route && !this.#isDown(gateway) ? WATCH_INTERVAL : Math.max(quiet, RETRY_INTERVAL);
    if (!isDue || now - gateway.askedAt < interval) return;
    gateway.askedAt = now;
    gateway.silentSince ??= now;
    if (route) sendEcho(this.planes, key, { ...route, purpose: EchoPurpose.ABILITIES, id: now >>> 0 });
    else if (!entry?.outbound.length) this.context.bus.send(miss, key);
  }

  /** The association has new SAs or paths, so a question that is open is put again at once. */
  retry(key: AssociationKey): void {
    const gateway = this.#current(key);
    if (gateway?.silentSince === undefined || !this.associations.get(key)?.routes.length) return;
    gateway.askedAt = -Infinity;
    this.watch(key, { inUse: true });
  }

  /** Any echo has been answered. That of `watch` has the time of its sending as its `id`. */
  answered(key: AssociationKey, purpose: number, id: number, abilities: number): void {
    const gateway = this.#current(key);
    if (!gateway) return;
    const now = gateway.answeredAt = this.context.clock.now();
    gateway.abilities = abilities;
    if (purpose === EchoPurpose.ABILITIES) gateway.roundTrip = Math.min(now - id >>> 0, MAX_ROUND_TRIP);
    this.#heard(gateway);
  }

  /** `needed` has the `Ability` bits of which the gateway must have one. */
  state(key: AssociationKey, needed: number): RouteStatus["state"] {
    const gateway = this.#current(key);
    if (!gateway) return "idle";
    if (gateway.abilities === undefined) return this.silence(key) < CONNECTING ? "connecting" : "down";
    if (this.#isDown(gateway)) return "down";
    return gateway.abilities & needed ? "up" : "refused";
  }

  /** How long a question has been open. */
  silence(key: AssociationKey): Millis {
    const now = this.context.clock.now();
    return now - (this.#current(key)?.silentSince ?? now);
  }

  isDown(key: AssociationKey): boolean {
    const gateway = this.#current(key);
    return gateway !== undefined && this.#isDown(gateway);
  }

  /** A refusal is asked about again, since the user may just have changed the gateway's offer too. */
  forget(): void {
    this.#gateways.clear();
  }

  /** Drops what is no longer watched. */
  tidy(): void {
    const now = this.context.clock.now();
    for (const [id, { watchedAt }] of this.#gateways) if (now - watchedAt > MEMORY) this.#gateways.delete(id);
  }

  #isDown({ silentSince = Infinity, roundTrip }: Gateway): boolean {
    return this.context.clock.now() - silentSince >= PATIENCE + 2 * roundTrip;
  }

  #heard(gateway: Gateway): void {
    gateway.heardAt = this.context.clock.now();
    gateway.silentSince = undefined;
  }

  #current(key: AssociationKey): Gateway | undefined {
    const gateway = this.#gateways.get(associationId(key));
    return gateway && this.context.clock.now() - gateway.watchedAt <= MEMORY ? gateway : undefined;
  }
}
