/** Finds the NAT64 prefixes by asking for a name that has only IPv4 addresses (RFC 7050 §3). */
import { DnsClient } from "../dns/client.ts";
import type { DnsContext, DnsHost } from "../dns/dns_host.ts";
import { recordTypes } from "../dns/message.ts";
import { RecordCache } from "../dns/record_cache.ts";
import { SystemSettings } from "../dns/system_settings.ts";
import { formatEndpoint } from "../net/path.ts";
import type { Prefix } from "../net/prefix.ts";
import { embeddedAfter, MAX_PREFIXES, PREFIX_LENGTHS, prefixOf } from "./prefix.ts";

const WELL_KNOWN_NAME = "ipv4only.arpa";
const WELL_KNOWN_ADDRESSES = ["192.0.0.170", "192.0.0.171"];

/** Without prefixes and without a `problem`, a server has said that there are none. */
export interface Dns64Answer {
  readonly prefixes: readonly Prefix[];
  readonly problem?: string;
}

/** The prefixes in the data of the name's AAAA records, in their order. */
export function prefixesIn(records: readonly Uint8Array[]): Prefix[] {
  const addresses = records.filter(({ length }) => length === 16);
  for (const wellKnown of WELL_KNOWN_ADDRESSES) {
    const lengths = addresses.map((bytes) => PREFIX_LENGTHS.filter((at) => embeddedAfter(at, bytes) === wellKnown));
    // A prefix may hold one of the two addresses by chance. The other then tells.
    if (lengths.some(({ length }) => length > 1)) continue;
    const prefixes = lengths.flatMap(([length], i) => length && prefixOf(addresses[i], length) || []);
    if (prefixes.length > 0) return [...new Set(prefixes)].slice(0, MAX_PREFIXES);
  }
  return [];
}

/**
 * Asks the DNS servers of one network. Each is asked by itself, the system's as well as those of `dns.upstream`, since
 * only the network's own knows its translator. An answer is kept for its TTL, so asking again costs no packet.
 */
export class Dns64 {
  readonly #context: DnsContext;
  readonly #host: DnsHost;
  #caches = new Map<string, RecordCache>();

  constructor(context: DnsContext, host: DnsHost) {
    this.#context = context;
    this.#host = host;
  }

  /** Reports once: the first answer that has prefixes, or else when all servers are done. */
  ask(done: (answer: Dns64Answer) => void): void {
    const servers = [[], this.#context.settings.dns.upstream]
      .flatMap((upstream) => new SystemSettings(this.#asking(upstream), this.#host).upstream(WELL_KNOWN_NAME))
      .map(formatEndpoint);
    this.#caches = new Map(servers.map((server) => [server, this.#caches.get(server) ?? this.#cacheFor(server)]));
    let open = this.#caches.size;
    let problem: string | undefined = "no DNS server is known";
    if (open === 0) return done({ prefixes: [], problem });
    for (const cache of this.#caches.values()) {
      cache.lookUp(WELL_KNOWN_NAME, recordTypes.AAAA, (found) => {
        if (open === 0) return;
        problem &&= found.problem;
        const prefixes = found.problem === undefined ? prefixesIn(found.data) : [];
        open = prefixes.length > 0 ? 0 : open - 1;
        if (open === 0) done({ prefixes, problem });
      });
    }
  }

  #cacheFor(server: string): RecordCache {
    const context = this.#asking([server]);
    return new RecordCache(context, new DnsClient(context, this.#host));
  }

  #asking(upstream: string[]): DnsContext {
    const { clock, counters, settings } = this.#context;
    const random = (length: number): Uint8Array => this.#context.random(length);
    return { clock, counters, random, settings: { ...settings, dns: { ...settings.dns, upstream } } };
  }
}
