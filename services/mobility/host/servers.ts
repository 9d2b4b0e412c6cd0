import { associationId } from "../../../shared/bus/contract/association_key.ts";
import type { RegistrationView } from "../../../shared/bus/contract/signaling.ts";
import type { Endpoint, Path } from "../../../shared/net/path.ts";
import { isStandIn } from "../../../shared/net/stand_in.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";

/** How long peers wait to be told of a move while a server is asked for the new reflexive address (RFC 9028 §4.9). */
const ANSWER_WAIT: Millis = 300;

export interface DataRelay {
  /** Where the relay takes ESP for this host. */
  readonly relayed: Endpoint;
  /** The path in use towards the relay, if there is one. */
  readonly path?: Path;
}

interface PathToServer {
  readonly path: Path;
  readonly proven: boolean;
  readonly answeredAt: Millis;
}

/** The servers that this host is registered with, by the id of the association with each. */
export class Servers {
  readonly #registrations = new Map<string, RegistrationView>();
  readonly #pathTo: (id: string) => PathToServer | undefined;
  /** Until this time a server's answer is expected, which may change the reflexive addresses. */
  awaitedUntil: Millis = 0;

  /** `pathTo` gives the path that an association is using. */
  constructor(pathTo: (id: string) => PathToServer | undefined) {
    this.#pathTo = pathTo;
  }

  /** Records a registration, and says whether it is news, or an answer that peers were waiting for. */
  update(view: RegistrationView): boolean {
    const id = associationId({ local: view.local, peer: view.server });
    const news = this.awaitedUntil > 0 || JSON.stringify(view) !== JSON.stringify(this.#registrations.get(id));
    if (view.types.length > 0) this.#registrations.set(id, view);
    else this.#registrations.delete(id);
    this.awaitedUntil = 0;
    return news;
  }

  expectAnswer(now: Millis): void {
    this.awaitedUntil = now + ANSWER_WAIT;
  }

  get ids(): string[] {
    return [...this.#registrations.keys()];
  }

  has(id: string): boolean {
    return this.#registrations.has(id);
  }

  /** Whether a server has answered a probe since this time, and not through a WebSocket. */
  answeredOverUdp(since: Millis): boolean {
    return this.ids.map(this.#pathTo).some((way) =>
      way?.proven && way.answeredAt > since && !isStandIn(way.path.remote)
    );
  }

  get reflexive(): Endpoint[] {
    return [...this.#registrations.values()].flatMap(({ reflexive }) => reflexive ?? []);
  }

  /** The NAT gives each destination a port of its own, so no server can tell a peer where to send (RFC 4787 §4.1). */
  get natVariesPorts(): boolean {
    const [first, ...others] = this.reflexive;
    return others.some(({ address, port }) => address === first.address && port !== first.port);
  }

  get dataRelays(): DataRelay[] {
    return [...this.#registrations].flatMap(([id, { types, relayed }]) =>
      relayed && types.includes("data-relay") ? { relayed, path: this.#pathTo(id)?.path } : []
    );
  }
}
