import { opensConnection } from "../../packet/headers.ts";
import type { Environment } from "../environment.ts";
import type { DataRoute } from "../tables/association.ts";
import { Held, type HoldLimits } from "../tables/held.ts";

/** The patience leaves a peer that is back the time for a new base exchange, and ends a connect() within 15 s. */
const LIMITS: HoldLimits = {
  queues: 4096,
  packetsEach: 1024,
  bytesEach: 256 * 1024,
  bytes: 1024 * 1024,
  patience: 7000,
  interval: 500,
  overflow: "too-many-dials",
};

interface Dial {
  readonly bytes: Uint8Array;
  readonly route: DataRoute;
  /** What `PlaneAssociation.heard` was when the SYN left. */
  readonly heard: number;
}

/**
 * Copies of the SYNs that have left on a dead route. Each is refused if the peer stays silent. Other packets are not,
 * so a connection that exists outlasts the outage.
 */
export class Dials {
  readonly #held: Held<undefined, Dial>;

  constructor(private readonly environment: Environment, refuse: (frame: Uint8Array) => void) {
    this.#held = new Held(environment, LIMITS, {
      expired: ({ bytes, route: { association, pair }, heard }) => {
        if (association.routes.every(({ dead }) => dead) && association.heard(pair) === heard) refuse(bytes);
      },
    });
  }

  /** A frame whose TCP header is at `tcp` is about to leave on a dead route. */
  note(route: DataRoute, frame: number, length: number, tcp: number): void {
    const { arena } = this.environment;
    const { association, pair } = route;
    if (!opensConnection(arena.bytes, tcp) || !this.#held.admits(association.tag, length)) return;
    const dial = { bytes: arena.slice(frame, length), route, heard: association.heard(pair) };
    this.#held.add(association.tag, undefined, dial);
  }
}
