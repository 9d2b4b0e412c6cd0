import { isUnicast } from "../config/address.ts";
import { isHit } from "../net/hit.ts";
import { type IpAddress, ipFamily, ipFromBytes } from "../net/ip.ts";
import { LsiPool } from "../net/lsi.ts";
import type { Millis } from "../runtime/clock.ts";
import type { DnsContext } from "./dns_host.ts";
import { recordTypes } from "./message.ts";
import type { Found, RecordCache } from "./record_cache.ts";
import type { SystemSettings } from "./system_settings.ts";

/** How long DNS may be silent before its last good answer is used meanwhile (RFC 8767 §5). */
const STALE_AFTER: Millis = 100;
const MAX_REMEMBERED = 32_768;

export interface Addresses {
  readonly addresses: readonly IpAddress[];
  /** False while the look-up goes on, and these are the last good ones. */
  readonly final: boolean;
  /** Absent if there is no TTL to go by. */
  readonly expires?: Millis;
  readonly problem?: string;
}

/** Finds the IP addresses of a host name, never a HIT or an LSI, and keeps the last good ones for when DNS fails. */
export class AddressFinder {
  readonly #context: DnsContext;
  readonly #cache: RecordCache;
  readonly #system: SystemSettings;
  readonly #lastGood = new Map<string, readonly IpAddress[]>();

  constructor(context: DnsContext, cache: RecordCache, system: SystemSettings) {
    this.#context = context;
    this.#cache = cache;
    this.#system = system;
  }

  /** Reports once or twice, the last time as final. */
  find(host: string, family: 4 | 6, report: (found: Addresses) => void): void {
    const fixed = this.#locators(this.#system.hostAddresses(host));
    if (fixed.length > 0) return report({ addresses: fixed.filter((each) => ipFamily(each) === family), final: true });

    const key = `${family} ${host}`;
    const stale = this.#lastGood.get(key);
    const waiting = stale && this.#context.clock.after(STALE_AFTER, () => report({ addresses: stale, final: false }));
    const searched = host.includes(".") ? [] : this.#system.searchDomains().map((domain) => `${host}.${domain}`);
    this.#firstThatExists([...searched, host], family === 4 ? recordTypes.A : recordTypes.AAAA, (found) => {
      waiting?.cancel();
      if (found.problem !== undefined) {
        if (stale) this.#context.counters.count("dns-stale-answer");
        return report({ addresses: stale ?? [], final: true, problem: `${host}: ${found.problem}` });
      }
      const sound = found.data.filter(({ length }) => length === (family === 4 ? 4 : 16));
      if (sound.length < found.data.length) this.#context.counters.drop("dns-bad-record");
      const addresses = this.#locators(sound.map(ipFromBytes));
      this.#lastGood.delete(key);
      if (addresses.length > 0) this.#lastGood.set(key, addresses);
      if (this.#lastGood.size > MAX_REMEMBERED) this.#lastGood.delete(this.#lastGood.keys().next().value!);
      const problem = found.exists ? undefined : `${host} does not exist in DNS`;
      report({ addresses, final: true, expires: found.expires, problem });
    });
  }

  /** Could a HIP packet be sent there? */
  isLocator(address: IpAddress): boolean {
    return isUnicast(address) && !isHit(address) && !/^fe[89ab][0-9a-f]:/.test(address) &&
      !new LsiPool(this.#context.settings.lsi_prefix).contains(address);
  }

  #locators(addresses: IpAddress[]): IpAddress[] {
    return addresses.filter((address) => this.isLocator(address));
  }

  #firstThatExists([name, ...others]: string[], type: number, done: (found: Found) => void): void {
    this.#cache.lookUp(name, type, (found) => {
      if (found.problem === undefined && !found.exists && others.length > 0) this.#firstThatExists(others, type, done);
      else done(found);
    });
  }
}
