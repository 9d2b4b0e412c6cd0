import { type Destination, locate, located } from "../../shared/bus/contract/resolver.ts";
import { parseAddress } from "../../shared/config/address.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { Context } from "../../shared/runtime/context.ts";

const MAX_DESTINATIONS = 16;

function destinations(addresses: string[]): Destination[] {
  return addresses.map(parseAddress).filter((parsed) => "address" in parsed).slice(0, MAX_DESTINATIONS);
}

/** Says where a HIT is. */
export class Resolver {
  readonly #context: Context;

  constructor(context: Context) {
    this.#context = context;
    context.bus.on(locate, ({ peer }) => this.#locate(peer));
    context.ready();
  }

  #locate(peer: Hit): void {
    const peers = PeerList.of(this.#context.settings);
    const listed = peers.byHit(peer);
    this.#context.bus.send(located, {
      peer,
      name: listed?.name,
      addresses: destinations(listed?.addresses ?? []),
      servers: destinations(listed?.via.flatMap((name) => peers.byName(name)?.addresses ?? []) ?? []),
      complete: true,
    });
  }
}
