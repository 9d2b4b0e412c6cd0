import { nat64Prefixes } from "../bus/contract/edge.ts";
import type { BodyOf } from "../bus/declare.ts";
import { isLocator, isPrivate } from "../net/hearsay.ts";
import { type IpAddress, ipFamily } from "../net/ip.ts";
import { LsiPool } from "../net/lsi.ts";
import type { Prefix } from "../net/prefix.ts";
import type { Context } from "../runtime/context.ts";
import { embed, WELL_KNOWN_PREFIX } from "./prefix.ts";

/**
 * Where to send for an IPv4 address, if it may go through this prefix. The translator's own loopback and links are out
 * of bounds, and so are private addresses under the well-known prefix (RFC 6052 §3.1).
 */
export function synthesize(prefix: Prefix, address: IpAddress, lsis: Pick<LsiPool, "contains">): IpAddress | undefined {
  const allowed = ipFamily(address) === 4 && isLocator(address, lsis) &&
    !(prefix === WELL_KNOWN_PREFIX && isPrivate(address));
  return allowed ? embed(prefix, address) : undefined;
}

/** The NAT64 prefixes that mobility has found, for a service that sends. */
export class Nat64Routes {
  readonly #context: Context;
  #known: BodyOf<typeof nat64Prefixes> = { translators: [], onlyWay: false };
  prefixes: readonly Prefix[] = [];

  constructor(context: Context) {
    this.#context = context;
    context.bus.on(nat64Prefixes, (known) => {
      this.#known = known;
      this.prefixes = [...new Set(known.translators.map(({ prefix }) => prefix))];
    });
  }

  /** The IPv6 address that leads to an IPv4 one by this interface, or by any. */
  through(ifindex: number | undefined, address: IpAddress): IpAddress | undefined {
    const translator = this.#known.translators.find((each) => each.ifindex === (ifindex ?? each.ifindex));
    return translator && synthesize(translator.prefix, address, this.#lsis);
  }

  /** The IPv6 addresses to try beside an IPv4 one, one for each prefix. None while this host has IPv4 of its own. */
  ways(address: IpAddress): IpAddress[] {
    return this.#known.onlyWay ? this.prefixes.flatMap((prefix) => synthesize(prefix, address, this.#lsis) ?? []) : [];
  }

  get #lsis(): LsiPool {
    return new LsiPool(this.#context.settings.lsi_prefix);
  }
}
