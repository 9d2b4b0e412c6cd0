import type { Bus } from "../bus/bus.ts";
import type { Settings } from "../config/settings.ts";
import type { Hit } from "../net/hit.ts";
import type { Clock } from "./clock.ts";
import type { Counters } from "./counters.ts";
import type { Log } from "./log.ts";

export type { Log, LogFields } from "./log.ts";

/**
 * All that a service's logic may touch. `main.ts` fills it with NATS and the system's clock; the simulator fills it
 * with an in-memory bus, virtual time and a seed.
 */
export interface Context {
  /** Names this run of this process; a restart gets a new one. */
  readonly instance: string;
  readonly bus: Bus;
  readonly clock: Clock;
  readonly log: Log;
  readonly counters: Counters;
  /** The settings in force; replaced before `Service.reload` is called. */
  readonly settings: Settings;
  random(length: number): Uint8Array;
  /** This replica is the one that receives the messages partitioned by that peer. A lone replica owns every peer. */
  owns(peer: Hit): boolean;
  /** Says that the service can do its job. */
  ready(): void;
}

/** What the runtime calls on a service, whose constructor has subscribed to its messages. */
export interface Service {
  /** New settings are in `Context.settings`. */
  reload?(): void;
  /** `Context.owns` has changed for some peers. The runtime sends a hello next. */
  partitionsChanged?(): void;
  /** The node is shutting down. Calls `done` when the service has taken leave of its peers. */
  stop?(done: () => void): void;
}
