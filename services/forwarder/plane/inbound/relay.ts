import type { Hit } from "../../../../shared/net/hit.ts";
import { ipFamily } from "../../../../shared/net/ip.ts";
import { Protocol } from "../../packet/headers.ts";
import type { Arena } from "../../memory/arena.ts";
import { type Ends, sameRemote } from "../../memory/ends.ts";
import type { Outbox } from "../outbound/outbox.ts";
import type { ClientRules } from "../orders.ts";
import { Route } from "../route.ts";

interface Rule {
  readonly spi: number;
  readonly from: Ends;
  readonly to: Route;
}

/** The Data Relay (RFC 9028 §4.12). All clients share one port, so a rule is found by its SPI and its source. */
export class Relay {
  readonly #bySpi = new Map<number, Rule[]>();
  readonly #byClient = new Map<Hit, Rule[]>();

  constructor(private readonly arena: Arena, private readonly outbox: Outbox) {}

  /** Of several permissions with one outbound SPI, the first gets the client's packets. */
  set({ client, path, permissions }: ClientRules): void {
    for (const rule of this.#byClient.get(client) ?? []) {
      const others = this.#bySpi.get(rule.spi)!.filter((other) => other !== rule);
      if (others.length > 0) this.#bySpi.set(rule.spi, others);
      else this.#bySpi.delete(rule.spi);
    }
    const toClient = new Route(path, Protocol.ESP);
    const rules = permissions.flatMap(({ peer, inboundSpi, outboundSpi }) => {
      // The peer must see the relayed address, which is the one that the client reaches.
      const local = path.local && ipFamily(path.local) === ipFamily(peer.address) ? path.local : undefined;
      const toPeer = new Route({ remote: peer, local }, Protocol.ESP);
      return [
        { spi: inboundSpi | 0, from: toPeer.ends, to: toClient },
        { spi: outboundSpi | 0, from: toClient.ends, to: toPeer },
      ];
    });
    for (const rule of rules) {
      const others = this.#bySpi.get(rule.spi) ?? [];
      // Between two clients both have a rule, and the receiver's is the one that is sure of where it is.
      this.#bySpi.set(rule.spi, rule.to === toClient ? [rule, ...others] : [...others, rule]);
    }
    if (rules.length > 0) this.#byClient.set(client, rules);
    else this.#byClient.delete(client);
  }

  /** Passes an ESP packet on if a rule says so. */
  forward(spi: number, ends: Ends, at: number, length: number, trafficClass: number): boolean {
    const rules = this.#bySpi.size === 0 ? undefined : this.#bySpi.get(spi);
    if (rules === undefined) return false;
    for (let i = 0; i < rules.length; i++) {
      if (!sameRemote(rules[i].from, ends)) continue;
      this.arena.copy(this.outbox.reserve(rules[i].to, length, trafficClass), at, length);
      return true;
    }
    return false;
  }
}
