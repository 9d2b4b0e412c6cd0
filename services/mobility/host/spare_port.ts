import { sparePorts } from "../../../shared/bus/contract/mobility.ts";
import type { Context } from "../../../shared/runtime/context.ts";

/** Spare ports lie above Linux's range of ephemeral ports, where they are seldom taken. */
const FIRST_PORT = 61_440;
const PORT_COUNT = 4096;
const MAX_OPEN = 4;

export const maybeSpare = (port: number): boolean => port >= FIRST_PORT;

/** Further UDP ports, each open while some association uses it to get past a middlebox's state for the usual one. */
export class SparePort {
  readonly #context: Context;
  readonly #ports = new Map<object, number>();
  #open: number[] = [];

  constructor(context: Context) {
    this.#context = context;
  }

  /** The user's port. `wanted` is one that the forwarder still has open from before a restart. */
  take(user: object, wanted?: number): number {
    const mayHave = wanted !== undefined && (this.#open.includes(wanted) || this.#open.length < MAX_OPEN);
    return this.#give(user, this.#ports.get(user) ?? (mayHave ? wanted : this.#open[0] ?? this.#draw()));
  }

  /** Exchanges the user's port for one that it has not tried. Users share ports, so that few are open. */
  takeOther(user: object, tried: readonly number[]): number {
    this.#ports.delete(user);
    const others = [...new Set(this.#ports.values())];
    const untried = others.find((port) => !tried.includes(port));
    return this.#give(user, untried ?? (others.length < MAX_OPEN ? this.#draw() : others[0]));
  }

  release(user: object): void {
    if (this.#ports.delete(user)) this.#update();
  }

  publish(): void {
    if (this.#open.length > 0) this.#context.bus.send(sparePorts, { ports: this.#open });
  }

  #draw(): number {
    const [high, low] = this.#context.random(2);
    return FIRST_PORT + (high << 8 | low) % PORT_COUNT;
  }

  #give(user: object, port: number): number {
    this.#ports.set(user, port);
    this.#update();
    return port;
  }

  #update(): void {
    const open = [...new Set(this.#ports.values())].sort();
    if (open.join() !== this.#open.join()) this.#context.bus.send(sparePorts, { ports: this.#open = open });
  }
}
