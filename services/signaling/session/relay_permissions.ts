import { wantPermissions } from "../../../shared/bus/contract/signaling.ts";
import type { Endpoint } from "../../../shared/net/path.ts";
import type { PeerLink } from "./peer_link.ts";
import type { SaPairs } from "./sa_pairs.ts";

/** Tells this host's Data Relays which of the peer's addresses and SPIs to let through (RFC 9028 §4.12.1). */
export class RelayPermissions {
  readonly #link: PeerLink;
  readonly #pairs: SaPairs;
  #permitted?: readonly Endpoint[];

  constructor(link: PeerLink, pairs: SaPairs) {
    this.#link = link;
    this.#pairs = pairs;
  }

  /** Replaces the permitted addresses. The first is the one that the relay is to send to. */
  permit(endpoints: readonly Endpoint[]): void {
    this.#permitted = endpoints;
    const permissions = endpoints.toReversed().flatMap((peer) => this.#pairs.spis.map((spis) => ({ peer, ...spis })));
    this.#link.context.bus.send(wantPermissions, { ...this.#link.key, permissions });
  }

  /** Asks again, with the SPIs as they are now. */
  renew(): void {
    if (this.#permitted?.length) this.permit(this.#permitted);
  }

  withdraw(): void {
    if (this.#permitted?.length) this.permit([]);
  }
}
