import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";

export const newcomerLimits = { all: 512, perSource: 32, within: seconds(10) };

interface Connection {
  destroy(): void;
}

/** The connections that have not yet led to an association, at whatever stage of TLS, HTTP or HIP they are. */
export class Newcomers {
  /** The oldest first. */
  readonly #waiting = new Map<Connection, { source?: string; readonly since: Millis }>();

  constructor(private readonly context: Pick<Context, "clock" | "counters">) {}

  /**
   * Takes in a connection, or says where it is from once a reverse proxy has told. Returns false if it has been closed.
   * One source cannot push out others. When all places are taken the oldest goes, since a true caller needs little time.
   */
  add(connection: Connection, source: string | undefined): boolean {
    const others = [...this.#waiting].filter(([other, entry]) => other !== connection && entry.source === source);
    if (source !== undefined && others.length >= newcomerLimits.perSource) {
      this.#close(connection, "websocket-too-many");
      return false;
    }
    this.#waiting.set(connection, { since: this.context.clock.now(), ...this.#waiting.get(connection), source });
    if (this.#waiting.size > newcomerLimits.all) this.#close(this.#waiting.keys().next().value!, "websocket-too-many");
    return true;
  }

  /** The connection has proved itself, or has ended. */
  remove(connection: Connection): void {
    this.#waiting.delete(connection);
  }

  expire(): void {
    const deadline = this.context.clock.now() - newcomerLimits.within;
    for (const [connection, { since }] of this.#waiting) {
      if (since <= deadline) this.#close(connection, "websocket-timed-out");
    }
  }

  #close(connection: Connection, reason: "websocket-too-many" | "websocket-timed-out"): void {
    this.context.counters.drop(reason);
    this.remove(connection);
    connection.destroy();
  }
}
