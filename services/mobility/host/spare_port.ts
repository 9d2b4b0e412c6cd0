import { sparePorts } from "../../../shared/bus/contract/mobility.ts";
import type { Context } from "../../../shared/runtime/context.ts";

/** Spare ports lie above Linux's range of ephemeral ports, where they are seldom taken. */
const FIRST_PORT = 61_440;
const PORT_COUNT = 4096;

export const maybeSpare = (port: number): boolean => port >= FIRST_PORT;

/** A second UDP port, open while some association tries to get past a middlebox's state for the usual one. */
export class SparePort {
  readonly #context: Context;
  readonly #users = new Set<object>();
  #port?: number;

  constructor(context: Context) {
    this.#context = context;
  }

  /** `wanted` is a port that the forwarder still has open from before a restart. */
  take(user: object, wanted?: number): number {
    this.#users.add(user);
    if (this.#port === undefined) {
      const [high, low] = this.#context.random(2);
      this.#port = wanted ?? FIRST_PORT + (high << 8 | low) % PORT_COUNT;
      this.publish();
    }
    return this.#port;
  }

  release(user: object): void {
    if (!this.#users.delete(user) || this.#users.size > 0) return;
    this.#port = undefined;
    this.#context.bus.send(sparePorts, { ports: [] });
  }

  publish(): void {
    if (this.#port !== undefined) this.#context.bus.send(sparePorts, { ports: [this.#port] });
  }
}
