import { isHit } from "../net/hit.ts";
import { LsiPool } from "../net/lsi.ts";
import { type Endpoint, formatEndpoint } from "../net/path.ts";
import { type Millis, seconds, Timers } from "../runtime/clock.ts";
import type { DnsContext, DnsHost, DnsProtocol } from "./dns_host.ts";
import {
  type DnsMessage,
  EDNS_UDP_SIZE,
  encodeMessage,
  flagBits,
  type MessageDraft,
  parseMessage,
  PLAIN_UDP_SIZE,
  type Question,
  questionKey,
  rcodeName,
  rcodes,
} from "./message.ts";
import { SystemSettings } from "./system_settings.ts";

/** Below the five seconds after which the C library gives up on hipnet. */
export const QUERY_TIMEOUT = seconds(4);
/** How long a server may stay silent before the next is asked as well. It doubles with each round of the servers. */
const PATIENCE: Millis = 300;
/** How long a server that answered in place of an earlier one is asked first. */
const PREFERENCE_LIFETIME = seconds(30);
const MAX_QUERIES = 512;
const MAX_ASKERS_PER_QUERY = 256;

export interface Query extends Pick<MessageDraft, "flags" | "edns"> {
  readonly question: Question;
  /** Ask a server that does not know EDNS again without it. */
  readonly mayDropEdns?: boolean;
}

/** An answer is NOERROR or NXDOMAIN, unless no server gave one: then it is the last refusal, beside its `problem`. */
export type Outcome = { answer: DnsMessage; problem?: undefined } | { answer?: DnsMessage; problem: string };

function keyOf(query: Query): string {
  return `${query.flags} ${query.edns?.dnssecOk} ${query.mayDropEdns} ${questionKey(query.question)}`;
}

/** Asks the upstream servers. Equal questions share one query, which also ends any forwarding loop at one turn. */
export class DnsClient {
  readonly system: SystemSettings;
  readonly #context: DnsContext;
  readonly #host: DnsHost;
  readonly #askers = new Map<string, ((outcome: Outcome) => void)[]>();
  #preferred?: { server: string; until: Millis };

  constructor(context: DnsContext, host: DnsHost) {
    this.#context = context;
    this.#host = host;
    this.system = new SystemSettings(context, host);
  }

  isAsking(query: Query): boolean {
    return this.#askers.has(keyOf(query));
  }

  ask(query: Query, done: (outcome: Outcome) => void): void {
    const key = keyOf(query);
    const askers = this.#askers.get(key);
    if (askers ? askers.length >= MAX_ASKERS_PER_QUERY : this.#askers.size >= MAX_QUERIES) {
      this.#context.counters.drop("dns-too-many-queries");
      return done({ problem: "too many DNS queries are under way" });
    }
    if (askers) return void askers.push(done);
    const servers = this.#serversInOrder(query.question.name);
    if (servers.length === 0) {
      this.#context.counters.drop("dns-no-upstream");
      return done({ problem: "/etc/resolv.conf names no DNS server but hipnet's own; add one, or set dns.upstream" });
    }
    const waiting = [done];
    this.#askers.set(key, waiting);
    this.#context.counters.count("dns-query");
    new PendingQuery(this.#context, this.#host, query, servers, (outcome, server) => {
      this.#askers.delete(key);
      if (server && server !== servers[0]) {
        this.#preferred = { server: formatEndpoint(server), until: this.#context.clock.now() + PREFERENCE_LIFETIME };
      }
      for (const asker of waiting) asker(outcome);
    });
  }

  /** A server behind the tunnel keeps its place: if the tunnel waits for this very answer, the next one gives it. */
  #serversInOrder(name: string): Endpoint[] {
    const servers = this.system.upstream(name);
    const preferred = this.#preferred;
    if (!preferred || preferred.until < this.#context.clock.now()) return servers;
    const rank = (server: Endpoint): number => Number(formatEndpoint(server) !== preferred.server);
    return servers.toSorted((a, b) => rank(a) - rank(b));
  }
}

/** One query, from its first datagram to its outcome. */
class PendingQuery {
  readonly #context: DnsContext;
  readonly #host: DnsHost;
  readonly #query: Query;
  readonly #servers: readonly Endpoint[];
  readonly #done: (outcome: Outcome, server?: Endpoint) => void;
  readonly #timers: Timers<"next" | "deadline">;
  readonly #sockets: (() => void)[] = [];
  readonly #failed = new Set<Endpoint>();
  readonly #onTcp = new Set<Endpoint>();
  #failure?: Outcome;
  #turn = 0;

  constructor(
    context: DnsContext,
    host: DnsHost,
    query: Query,
    servers: readonly Endpoint[],
    done: (outcome: Outcome, server?: Endpoint) => void,
  ) {
    this.#context = context;
    this.#host = host;
    this.#query = query;
    this.#servers = servers;
    this.#done = done;
    this.#timers = new Timers(context.clock);
    this.#timers.set("deadline", QUERY_TIMEOUT, () => {
      context.counters.drop("dns-timeout");
      this.#finish(this.#failure ?? { problem: this.#silence() });
    });
    this.#askNext();
  }

  #askNext(): void {
    if (this.#failure && this.#failed.size === this.#servers.length) return this.#finish(this.#failure);
    const round = Math.floor(this.#turn / this.#servers.length);
    const server = this.#servers[this.#turn++ % this.#servers.length];
    if (this.#failed.has(server)) return this.#askNext();
    this.#timers.set("next", PATIENCE * 2 ** round, () => this.#askNext());
    if (!this.#onTcp.has(server)) this.#send(server, "udp", this.#query.edns);
  }

  #send(server: Endpoint, protocol: DnsProtocol, edns: Query["edns"]): void {
    const [high, low] = this.#context.random(2);
    const sent = { ...this.#query, id: high << 8 | low, edns };
    const close = this.#host.ask(server, protocol, encodeMessage(sent), {
      fail: () =>
        this.#fail(server, { problem: `cannot reach the DNS server ${formatEndpoint(server)} by ${protocol}` }),
      receive: (bytes) => {
        const answer = this.#match(sent, bytes);
        if (!answer) return;
        close();
        this.#onAnswer(server, protocol, edns, answer);
      },
    });
    this.#sockets.push(close);
  }

  /** RFC 5452 §9.1. What does not match is ignored, so that a forgery cannot end the wait for the true answer. */
  #match(sent: Query & { id: number }, bytes: Uint8Array): DnsMessage | void {
    const answer = parseMessage(bytes);
    if (!answer) return this.#context.counters.drop("dns-malformed");
    const sameQuestion = answer.question
      ? questionKey(answer.question) === questionKey(sent.question)
      : answer.rcode !== rcodes.NOERROR && answer.rcode !== rcodes.NXDOMAIN;
    const isAnswer = (answer.flags & (flagBits.QR | flagBits.OPCODE)) === flagBits.QR;
    return isAnswer && answer.id === sent.id && sameQuestion ? answer : this.#context.counters.drop("dns-mismatched");
  }

  #onAnswer(server: Endpoint, protocol: DnsProtocol, edns: Query["edns"], answer: DnsMessage): void {
    const where = `the DNS server ${formatEndpoint(server)}`;
    const oversized = protocol === "udp" && answer.bytes.length > (edns ? EDNS_UDP_SIZE : PLAIN_UDP_SIZE);
    if (answer.flags & flagBits.TC || oversized) {
      this.#context.counters.drop(oversized ? "dns-oversized" : "dns-truncated");
      if (protocol === "tcp") return this.#fail(server, { problem: `${where} truncates its answer even on TCP` });
      if (!this.#onTcp.has(server)) this.#send(server, "tcp", edns);
      this.#onTcp.add(server);
    } else if (answer.rcode === rcodes.NOERROR || answer.rcode === rcodes.NXDOMAIN) {
      this.#finish({ answer }, server);
    } else if (edns && this.#query.mayDropEdns && answer.rcode === rcodes.FORMERR) {
      this.#send(server, protocol, undefined);
    } else {
      this.#fail(server, { answer, problem: `${where} answered ${rcodeName(answer.rcode)}` });
    }
  }

  #fail(server: Endpoint, failure: Outcome): void {
    if (this.#failed.has(server)) return;
    this.#context.counters.drop("dns-server-failed");
    this.#failed.add(server);
    this.#failure = failure;
    this.#askNext();
  }

  #silence(): string {
    const pool = new LsiPool(this.#context.settings.lsi_prefix);
    const tunnelled = this.#servers.every(({ address }) => isHit(address) || pool.contains(address));
    return `no usable answer from the DNS server ${this.#servers.map(formatEndpoint).join(" or ")}` +
      (tunnelled ? ", which is reached through hipnet itself; give that peer an IP address, or add a server" : "");
  }

  #finish(outcome: Outcome, server?: Endpoint): void {
    this.#timers.cancelAll();
    for (const close of this.#sockets) close();
    this.#done(outcome, server);
  }
}
