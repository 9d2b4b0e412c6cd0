import { Nat64Routes } from "../../shared/nat64/routes.ts";
import { parseIp } from "../../shared/net/ip.ts";
import type { Context } from "../../shared/runtime/context.ts";

/** Where a host may be reached, beside where the system would send for its name or address. */
export class Whereabouts {
  readonly #nat64: Nat64Routes;

  constructor(context: Context) {
    this.#nat64 = new Nat64Routes(context);
  }

  alsoAt(host: string): string[] {
    const address = parseIp(host);
    return address ? this.#nat64.ways(address) : [];
  }
}
