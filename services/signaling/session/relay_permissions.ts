import type { RelayTarget } from "../../../shared/bus/contract/mobility.ts";
import { wantPermissions } from "../../../shared/bus/contract/signaling.ts";
import { type Endpoint, sameEndpoint } from "../../../shared/net/path.ts";
import type { PeerLink } from "./peer_link.ts";
import type { SaPairs } from "./sa_pairs.ts";

/** Tells this host's Data Relays which of the peer's addresses and SPIs to let through (RFC 9028 §4.12.1). */
export class RelayPermissions {
  readonly #link: PeerLink;
  readonly #pairs: SaPairs;
  #permitted?: readonly Endpoint[];
  #targets?: readonly RelayTarget[];

  constructor(link: PeerLink, pairs: SaPairs) {
    this.#link = link;
    this.#pairs = pairs;
  }

  /** Replaces the permitted addresses. A relay is to send to its target among them, or else to the first. */
  permit(endpoints: readonly Endpoint[], targets?: readonly RelayTarget[]): void {
    this.#permitted = endpoints;
    this.#targets = targets;
    const permissions = endpoints.toReversed().flatMap((peer) => {
      const targetOf = targets?.filter((target) => sameEndpoint(target.peer, peer)).map(({ relay }) => relay);
      return this.#pairs.spis.map((spis) => ({ peer, ...spis, ...targetOf && { targetOf } }));
    });
    this.#link.context.bus.send(wantPermissions, { ...this.#link.key, permissions });
  }

  /** Asks again, with the SPIs as they are now. */
  renew(): void {
    if (this.#permitted?.length) this.permit(this.#permitted, this.#targets);
  }

  withdraw(): void {
    if (this.#permitted?.length) this.permit([]);
  }
}
