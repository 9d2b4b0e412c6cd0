import { associationId } from "../../../../shared/bus/contract/association_key.ts";
import type { Millis } from "../../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { Protocol } from "../../packet/headers.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import { DataRoute, type PlaneAssociation } from "../tables/association.ts";
import { sameEnds } from "../../memory/ends.ts";
import type { Environment } from "../environment.ts";
import { Held, OUTGOING_ROOM } from "../tables/held.ts";
import type { Outbox } from "./outbox.ts";
import { Route } from "../route.ts";

const RETRY_INTERVAL: Millis = 1;
/** Only so many associations look for a new source address by themselves. The others wait for mobility. */
const ASSOCIATIONS_RETRIED = 8;
const LOOK_UPS_PER_SECOND = 2000;

interface Packet {
  readonly bytes: Uint8Array;
  readonly route: DataRoute;
}

/**
 * Sealed packets whose source address or link has gone. They leave by the path that mobility chooses next, or before
 * that from the address that has replaced theirs on the same interface.
 */
export class Stranded {
  readonly #held: Held<undefined, Packet>;
  readonly #lookUps = new TokenBucket(LOOK_UPS_PER_SECOND, ASSOCIATIONS_RETRIED);
  /** Room in the arena for a held packet while it is tried again. */
  readonly #stage: number;
  #retrying = false;

  constructor(private readonly environment: Environment, private readonly outbox: Outbox) {
    this.#stage = environment.arena.allocate(FRAME_BYTES);
    this.#held = new Held(environment, { ...OUTGOING_ROOM, patience: 500, interval: 250 }, {
      expired: () => environment.counters.drop("no-route"),
    });
    outbox.onPathGone = (route, at, length) => route instanceof DataRoute && this.#keep(route, at, length);
  }

  /** Sends an association's stranded packets on any other route that it now has. */
  release(association: PlaneAssociation): void {
    const { clock } = this.environment;
    const leaving: { bytes: Uint8Array; route: Route }[] = [];
    this.#held.release(associationId(association.key), ({ bytes, route: gone }) => {
      const others = association.routes.filter((route) => !sameEnds(route.ends, gone.ends));
      const route = others.find((route) => route.pair === gone.pair) ?? others[0];
      const may = route && (route.verified || association.ledger.pay(route.outerBytes + bytes.length, clock.now()));
      return may && leaving.push({ bytes, route }) > 0;
    });
    for (const { route, bytes } of leaving) this.outbox.add(route, bytes);
  }

  #keep(route: DataRoute, at: number, length: number): true {
    const name = associationId(route.association.key);
    if (!this.#held.has(name) && this.#sendByDetour(route, at, length)) return true;
    if (this.#held.admits(name, length)) {
      this.#held.add(name, undefined, { bytes: this.environment.arena.slice(at, length), route });
    }
    if (route.follows) this.#retrySoon();
    return true;
  }

  #retrySoon(): void {
    if (this.#retrying) return;
    this.#retrying = true;
    this.environment.clock.after(RETRY_INTERVAL, () => {
      this.#retrying = false;
      for (const name of this.#held.names(ASSOCIATIONS_RETRIED)) {
        this.#held.release(name, ({ bytes, route }) => {
          this.environment.arena.bytes.set(bytes, this.#stage);
          return this.#sendByDetour(route, this.#stage, bytes.length);
        });
        if (this.#held.has(name)) this.#retrySoon();
      }
    });
  }

  #sendByDetour(route: DataRoute, at: number, length: number): boolean {
    const detour = route.follows ? route.detour ??= this.#findDetour(route) : undefined;
    const message = detour && { route: detour, at, length, segment: length, trafficClass: 0 };
    if (message && this.environment.wire.send([message], 0, 1) > 0) return true;
    route.detour = undefined;
    return false;
  }

  /**
   * Asked for a route through a given interface, Linux's IPv4 invents one and borrows another interface's address. So its
   * answer counts only if a look-up without the interface gives the same source.
   */
  #findDetour({ path }: DataRoute): Route | undefined {
    const { wire, clock } = this.environment;
    if (!this.#lookUps.take(clock.now())) return undefined;
    const { remote, ifindex } = path;
    const local = wire.lookUp({ remote })?.source;
    const agreed = local !== undefined && wire.lookUp({ remote, ifindex })?.source === local;
    return agreed ? new Route({ ...path, local }, Protocol.ESP) : undefined;
  }
}
