import { identities } from "../../shared/bus/contract/signaling.ts";
import { INTERNET } from "../../shared/config/sections/routing.ts";
import { EXIT_DNS_PORT } from "../../shared/net/exit_dns.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Listener } from "./listener.ts";
import type { LocalServer } from "./local_server.ts";

/**
 * On a host that offers the internet, takes the queries of those who use it as their exit. The forwarder's nftables
 * rules bring them to this host's LSI and HIT, and keep all other peers from that port.
 */
export class ExitListeners {
  readonly #listeners: Listener[];
  readonly #own: { hit?: IpAddress; lsi?: IpAddress } = {};

  constructor(context: Context, server: LocalServer) {
    this.#listeners = (["hit", "lsi"] as const).map((kind) =>
      new Listener(context, server, {
        endpoint: () => {
          const address = context.settings.routing.offer.includes(INTERNET) ? this.#own[kind] : undefined;
          return address && { address, port: EXIT_DNS_PORT };
        },
        admits: () => true,
        onDevice: true,
      })
    );
    context.bus.on(identities, (body) => this.setOwn({ hit: body.identities[0]?.hit }));
  }

  setOwn(addresses: { hit?: IpAddress; lsi?: IpAddress }): void {
    Object.assign(this.#own, addresses);
    this.apply();
  }

  apply(): void {
    for (const listener of this.#listeners) listener.apply();
  }
}
