import type { Directory } from "../../shared/dns/directory.ts";
import { Nat64Routes } from "../../shared/nat64/routes.ts";
import { type IpAddress, parseIp } from "../../shared/net/ip.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";

const LOOK_UP_WITHIN = seconds(1);
const MAX_ADDRESSES = 4;

/** Where a host may be reached, beside where the system would send for its name or address. */
export class Whereabouts {
  readonly #nat64: Nat64Routes;
  #directory?: Promise<Directory>;

  constructor(private readonly context: Context) {
    this.#nat64 = new Nat64Routes(context);
  }

  async alsoAt(host: string): Promise<IpAddress[]> {
    const address = parseIp(host);
    if (address) return this.#nat64.ways(address);
    return this.context.settings.routing.exit === undefined ? [] : await this.#lookUpOutsideExit(host);
  }

  /** The system's resolver would ask through the exit, which may be waiting for this very connection. */
  async #lookUpOutsideExit(host: string): Promise<IpAddress[]> {
    const directory = await (this.#directory ??= this.#load());
    return new Promise((resolve) => {
      this.context.clock.after(LOOK_UP_WITHIN, () => resolve([]));
      directory.follow({ addresses: [host], via: [] }, ({ addresses, complete }) => {
        if (complete || addresses.length > 0) resolve(addresses.slice(0, MAX_ADDRESSES).map(({ address }) => address));
      });
    });
  }

  async #load(): Promise<Directory> {
    const { Directory } = await import("../../shared/dns/directory.ts");
    const { SystemDnsHost } = await import("../../shared/dns/system_dns_host.ts");
    const { counters, settings } = this.context;
    return new Directory(this.context, new SystemDnsHost(counters, settings.state_dir, () => true));
  }
}
