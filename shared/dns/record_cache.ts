import { parseHostName } from "../config/address.ts";
import { type Millis, seconds } from "../runtime/clock.ts";
import type { DnsClient } from "./client.ts";
import type { DnsContext } from "./dns_host.ts";
import {
  CLASS_IN,
  type DnsMessage,
  flagBits,
  makeQuestion,
  rcodes,
  recordTypes,
  type ResourceRecord,
} from "./message.ts";

const MAX_ENTRIES = 4096;
const MAX_ALIASES = 8;
const MAX_RECORDS = 32;
/** The data of one name and type; eight 4096-bit keys with their servers fit. */
const MAX_SET_BYTES = 8192;
const MAX_TTL = seconds(86_400);
/** Short, so that a record that was just published is soon seen. */
const MAX_NEGATIVE_TTL = seconds(60);
const NEGATIVE_TTL_WITHOUT_SOA = seconds(5);

/** The records of one name and type, at the end of its CNAMEs. */
export interface RecordSet {
  /** False for NXDOMAIN. A name that exists may still have no data of this type. */
  readonly exists: boolean;
  readonly data: readonly Uint8Array[];
  /** The upstream server vouched for every step with its AD bit. */
  readonly validated: boolean;
  readonly expires: Millis;
  readonly problem?: undefined;
}

export type Found = RecordSet | { readonly problem: string };

/** What the CNAMEs that were followed so far pass on to the result. */
type Chain = Pick<RecordSet, "validated" | "expires"> & { readonly aliases: number };

/** RFC 2181 §8: a TTL with its top bit set is zero. */
const lifetime = (ttl: number): Millis => ttl >= 2 ** 31 ? 0 : seconds(ttl);

/** Looks records up, and keeps each answer for its TTL and only while the upstream servers stay the same. */
export class RecordCache {
  readonly #context: DnsContext;
  readonly #client: DnsClient;
  readonly #entries = new Map<string, RecordSet>();
  #upstream = "";

  constructor(context: DnsContext, client: DnsClient) {
    this.#context = context;
    this.#client = client;
  }

  /** Calls `done` at once if the answer is cached. */
  lookUp(name: string, type: number, done: (found: Found) => void): void {
    const upstream = this.#client.system.fingerprint();
    if (upstream !== this.#upstream) this.#entries.clear();
    this.#upstream = upstream;

    const key = `${type} ${name}`;
    const now = this.#context.clock.now();
    const cached = this.#entries.get(key);
    if (cached && cached.expires > now) return done(cached);
    this.#entries.delete(key);
    this.#ask(name, type, { aliases: 0, validated: true, expires: now + MAX_TTL }, (found) => {
      if (found.problem === undefined && upstream === this.#upstream) this.#entries.set(key, found);
      if (this.#entries.size > MAX_ENTRIES) this.#entries.delete(this.#entries.keys().next().value!);
      done(found);
    });
  }

  #ask(name: string, type: number, chain: Chain, done: (found: Found) => void): void {
    // AD in a query asks for the server's verdict without the signatures (RFC 6840 §5.7).
    const flags = flagBits.RD | flagBits.AD;
    const query = { question: makeQuestion(name, type), flags, edns: { dnssecOk: false }, mayDropEdns: true };
    this.#client.ask(query, (outcome) => {
      if (outcome.problem !== undefined) return done({ problem: outcome.problem });
      this.#read(outcome.answer, name, type, chain, done);
    });
  }

  #read(answer: DnsMessage, asked: string, type: number, before: Chain, done: (found: Found) => void): void {
    const { counters, clock } = this.#context;
    const owned = (name: string, type: number): ResourceRecord[] =>
      answer.answers.filter((record) => record.name === name && record.type === type && record.class === CLASS_IN);
    let { aliases } = before;
    const validated = before.validated && !!(answer.flags & flagBits.AD);
    let expires = before.expires;
    const expireWithin = (time: Millis): number => expires = Math.min(expires, clock.now() + time);

    let name = asked;
    for (let alias; (alias = owned(name, recordTypes.CNAME)[0]);) {
      const decoded = alias.decode();
      const target = decoded?.type === "CNAME" ? parseHostName(decoded.data) : undefined;
      if (!target || ++aliases > MAX_ALIASES) {
        counters.drop(target ? "dns-cname-loop" : "dns-bad-record");
        return done({
          problem: `the CNAME records of ${asked} ${target ? "loop or go on too long" : "are malformed"}`,
        });
      }
      expireWithin(lifetime(alias.ttl));
      name = target;
    }

    const exists = answer.rcode !== rcodes.NXDOMAIN;
    const records = exists ? owned(name, type) : [];
    const unrelated = answer.answers.filter((record) => record.type === type).length - records.length;
    if (unrelated > 0) counters.drop("dns-unrelated-record", unrelated);
    for (const { ttl } of records) expireWithin(lifetime(ttl));
    if (records.length > 0) {
      return done({ exists, data: this.#bounded(records), validated, expires });
    }

    // RFC 2308 §2.2, §5. Without an SOA after a CNAME, the server has left the rest of the chain to the asker.
    const soa = answer.authorities.find((record) => record.type === recordTypes.SOA)?.decode();
    if (exists && name !== asked && !soa) return this.#ask(name, type, { aliases, validated, expires }, done);
    const negativeTtl = soa?.type === "SOA" ? lifetime(Math.min(soa.ttl ?? 0, soa.data.minimum ?? 0)) : undefined;
    expireWithin(Math.min(negativeTtl ?? NEGATIVE_TTL_WITHOUT_SOA, MAX_NEGATIVE_TTL));
    done({ exists, data: [], validated, expires });
  }

  #bounded(records: ResourceRecord[]): Uint8Array[] {
    const kept: Uint8Array[] = [];
    let room = MAX_SET_BYTES;
    for (const { data } of records) {
      if (kept.length === MAX_RECORDS || data.length > room) {
        this.#context.counters.drop("dns-oversized");
      } else {
        kept.push(Uint8Array.from(data));
        room -= data.length;
      }
    }
    return kept;
  }
}
