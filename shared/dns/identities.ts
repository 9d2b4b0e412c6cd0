import { Buffer } from "node:buffer";
import type { Address } from "../config/address.ts";
import { type HipVersion, type Hit, isHit } from "../net/hit.ts";
import { ipFromBytes } from "../net/ip.ts";
import type { Millis } from "../runtime/clock.ts";
import type { DnsContext } from "./dns_host.ts";
import {
  claims,
  type HipRecord,
  hitOfRecord,
  parseHiphiRecord,
  parseHipRecord,
  parseHiprvsRecord,
} from "./hip_record.ts";
import { recordTypes } from "./message.ts";
import type { RecordCache, RecordSet } from "./record_cache.ts";

const MAX_HOSTS_PER_NAME = 8;

/** One identity that DNS gives for a name. */
export interface NamedHost {
  readonly hit: Hit;
  readonly source: "HIP" | "HIPHI" | "AAAA";
  /** The record's HIT field in hexadecimal, where that is not the HIT of its key. */
  readonly claimed?: string;
  /** The servers of this identity alone (RFC 8005 §4.2), in order of preference. */
  readonly servers: readonly Address[];
}

export type Identities =
  | {
    readonly kind: "hip";
    readonly hosts: readonly NamedHost[];
    readonly expires: Millis;
    readonly validated: boolean;
  }
  /** The name has no identity. If it is `denied`, the answer was NXDOMAIN, and yet it may have an A record. */
  | { readonly kind: "plain"; readonly denied: boolean }
  /** It has an identity that may not be used, or it is not known whether it has one. */
  | { readonly kind: "refused" | "failed"; readonly problem: string };

type Done = (identities: Identities) => void;

/** Finds the identities of a name: in HIP records, else in the draft's HIPHI records if enabled, else in AAAA. */
export class IdentityFinder {
  readonly #context: DnsContext;
  readonly #cache: RecordCache;
  /** Validating keys is slow beside a cache hit, and a bad record should be counted once. */
  readonly #parsed = new WeakMap<RecordSet, { hipv1: boolean; hosts: NamedHost[] }>();

  constructor(context: DnsContext, cache: RecordCache) {
    this.#context = context;
    this.#cache = cache;
  }

  find(name: string, done: Done): void {
    this.#lookUp(name, recordTypes.HIP, done, (set) => {
      // RFC 8005 §3 would stop at NXDOMAIN, but some servers answer so for any type that they lack (RFC 4074 §4.2).
      const hosts = this.#hostsOf(set, "HIP", parseHipRecord);
      if (hosts.length > 0) done(this.#accept(name, hosts, set));
      else this.#findInDraftRecords(name, done);
    });
  }

  #findInDraftRecords(name: string, done: Done): void {
    const { hiphi_type } = this.#context.settings.dns;
    if (hiphi_type === undefined) return this.#findInAaaa(name, done);
    this.#lookUp(name, hiphi_type, done, (set) => {
      const hosts = this.#hostsOf(set, "HIPHI", parseHiphiRecord);
      if (hosts.length > 0) this.#addDraftServers(name, hosts, set, done);
      else this.#findInAaaa(name, done);
    });
  }

  /** Draft §4.2 puts the HIT last, but servers shuffle a set, so it is known by its prefix wherever it stands. */
  #findInAaaa(name: string, done: Done): void {
    this.#lookUp(name, recordTypes.AAAA, done, (set) => {
      const hits = set.data.filter((data) => data.length === 16).map(ipFromBytes).filter(isHit);
      const hosts = hits.slice(-MAX_HOSTS_PER_NAME).map((hit): NamedHost => ({ hit, source: "AAAA", servers: [] }));
      if (hosts.length > 0) this.#addDraftServers(name, hosts, set, done);
      else done({ kind: "plain", denied: !set.exists });
    });
  }

  /** Draft §5.2.1: the lowest preference first, and equals in random order. */
  #addDraftServers(name: string, hosts: NamedHost[], identities: RecordSet, done: Done): void {
    const { hiprvs_type } = this.#context.settings.dns;
    if (hiprvs_type === undefined) return done(this.#accept(name, hosts, identities));
    this.#cache.lookUp(name, hiprvs_type, (found) => {
      const servers = (found.problem === undefined ? found.data : [])
        .flatMap((data) => parseHiprvsRecord(data) ?? this.#countBadRecord())
        .map((record) => ({ ...record, tieBreak: this.#context.random(1)[0] }))
        .sort((a, b) => a.preference - b.preference || a.tieBreak - b.tieBreak)
        .map(({ server }) => server);
      done(this.#accept(name, hosts.map((host) => ({ ...host, servers })), identities));
    });
  }

  #lookUp(name: string, type: number, failed: Done, found: (set: RecordSet) => void): void {
    this.#cache.lookUp(name, type, (result) => {
      if (result.problem === undefined) found(result);
      else failed({ kind: "failed", problem: result.problem });
    });
  }

  #accept(name: string, hosts: NamedHost[], { validated, expires }: RecordSet): Identities {
    if (validated || !this.#context.settings.dns.require_dnssec) return { kind: "hip", hosts, expires, validated };
    this.#context.counters.drop("dns-not-validated");
    const problem = `the identity of ${name} is not validated by DNSSEC, which dns.require_dnssec demands; ` +
      "sign its zone, and use an upstream server that validates";
    return { kind: "refused", problem };
  }

  #hostsOf(
    set: RecordSet,
    source: NamedHost["source"],
    parse: (data: Uint8Array) => HipRecord | undefined,
  ): NamedHost[] {
    const hipv1 = this.#context.settings.hipv1.enabled;
    const known = this.#parsed.get(set);
    if (known?.hipv1 === hipv1) return known.hosts;
    const versions: HipVersion[] = hipv1 ? [2, 1] : [2];
    const all = set.data.flatMap((data): NamedHost[] => {
      const record = parse(data);
      const hit = record && hitOfRecord(record, versions);
      if (!record || !hit) return this.#countBadRecord();
      const honest = record.claimedHit.length === 0 || claims(record, hit);
      if (!honest) this.#context.counters.count("dns-hit-recomputed");
      const claimed = honest ? undefined : Buffer.from(record.claimedHit).toString("hex").toUpperCase();
      return [{ hit, source, claimed, servers: record.servers.map((host) => ({ host })) }];
    });
    const byHit = Map.groupBy(all.sort((a, b) => Number(!!a.claimed) - Number(!!b.claimed)), ({ hit }) => hit);
    const hosts = [...byHit.values()].slice(0, MAX_HOSTS_PER_NAME)
      .map((same) => ({ ...same[0], servers: same.flatMap(({ servers }) => servers) }));
    this.#parsed.set(set, { hipv1, hosts });
    return hosts;
  }

  #countBadRecord(): [] {
    this.#context.counters.drop("dns-bad-record");
    return [];
  }
}
