import { Buffer } from "node:buffer";
import type { Answer } from "dns-packet";
import { parseHostName } from "../../shared/config/address.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import type { Query } from "../../shared/dns/client.ts";
import { type Directory, withoutInternalDomain } from "../../shared/dns/directory.ts";
import type { DnsProtocol } from "../../shared/dns/dns_host.ts";
import {
  CLASS_IN,
  type DnsMessage,
  EDNS_UDP_SIZE,
  encodeMessage,
  flagBits,
  HEADER_LENGTH,
  type MessageDraft,
  parseMessage,
  PLAIN_UDP_SIZE,
  type Question,
  rcodes,
  recordTypes,
} from "../../shared/dns/message.ts";
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import { type Hit, isHit } from "../../shared/net/hit.ts";
import { type IpAddress, parseIp } from "../../shared/net/ip.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import type { Lsis } from "./lsis.ts";
import type { Found, MemberNames } from "./member_names.ts";

/** The TTL of answers from the configuration, in seconds. It is short, because the configuration can change at any time. */
const LOCAL_TTL = 10;
/** Some servers never answer a type that they do not know. Their names must still resolve within a program's patience. */
const IDENTITY_PATIENCE: Millis = seconds(2);
const ZONE_TRANSFERS = [251, 252];

/** These lead to a host's addresses, SVCB and HTTPS by their hints, and so would take a program past HIP. */
const ADDRESS_TYPES: readonly number[] = [recordTypes.A, recordTypes.AAAA, recordTypes.SVCB, recordTypes.HTTPS];

/** One query that is waiting for its answer. */
interface Asked {
  readonly query: DnsMessage;
  readonly question: Question;
  answer(draft: Pick<MessageDraft, "rcode" | "answers"> & { flags?: number }): void;
  relay(answer: DnsMessage): void;
}

/** The address that a name under in-addr.arpa or ip6.arpa stands for. */
function reversed(name: string): IpAddress | undefined {
  const [, octets, nibbles] = /^(?:((?:\d+\.){4})in-addr|((?:[0-9a-f]\.){32})ip6)\.arpa$/.exec(name) ?? [];
  const parts = (octets ?? nibbles)?.split(".").slice(0, -1).reverse();
  return parts && parseIp(octets ? parts.join(".") : parts.join("").replace(/(.{4})(?!$)/g, "$1:"));
}

/** Answers the programs of this host: HITs and LSIs for names that have an identity, and else the upstream's answer. */
export class LocalServer {
  readonly #context: Context;
  readonly #directory: Directory;
  readonly #lsis: Lsis;
  readonly #members: MemberNames;
  /** It serves those who use this host as their exit, and tells them nothing of this host's peers. */
  readonly #forOthers: boolean;

  constructor(context: Context, directory: Directory, lsis: Lsis, members: MemberNames, forOthers = false) {
    this.#forOthers = forOthers;
    this.#context = context;
    this.#directory = directory;
    this.#lsis = lsis;
    this.#members = members;
  }

  /** Calls `respond` exactly once, with nothing if the message deserves no answer. */
  receive(bytes: Uint8Array, protocol: DnsProtocol, respond: (answer?: Uint8Array) => void): void {
    const query = parseMessage(bytes);
    if (!query?.question || query.flags & flagBits.QR) {
      this.#context.counters.drop("dns-bad-query");
      // Answering an answer could start an endless exchange.
      const answerable = bytes.length >= HEADER_LENGTH && !(bytes[2] << 8 & flagBits.QR);
      const id = bytes[0] << 8 | bytes[1];
      return respond(answerable ? encodeMessage({ id, flags: flagBits.QR, rcode: rcodes.FORMERR }) : undefined);
    }
    this.#context.counters.count("dns-request");
    this.#route(asked(query, query.question, protocol, respond));
  }

  #route(asked: Asked): void {
    const { query, question: { name, type, class: klass } } = asked;
    if (query.flags & flagBits.OPCODE) return asked.answer({ rcode: rcodes.NOTIMP });
    if (query.edns?.version) return asked.answer({ rcode: rcodes.BADVERS });
    if (ZONE_TRANSFERS.includes(type)) return asked.answer({ rcode: rcodes.REFUSED });
    if (klass !== CLASS_IN) return this.#passThrough(asked);
    const address = reversed(name);
    const isOverlay = address &&
      (isHit(address) || this.#lsis.table.pool.contains(address) || this.#members.isMemberAddress(address));
    if (this.#forOthers) {
      const isOwn = isOverlay || `.${name}`.endsWith(`.${INTERNAL_DOMAIN}`);
      return isOwn ? asked.answer({ rcode: rcodes.NXDOMAIN }) : this.#passThrough(asked);
    }
    if (name === INTERNAL_DOMAIN) return this.#answerApex(asked);
    if (name !== withoutInternalDomain(name)) return this.#answerInternal(asked);
    if (isOverlay) return this.#answerReverse(asked, address);
    if (ADDRESS_TYPES.includes(type) && parseHostName(name) === name) return this.#answerByIdentity(asked);
    this.#passThrough(asked);
  }

  /** The TXT record shows a check that its query got as far as hipnet, and so must not be cached. */
  #answerApex(asked: Asked): void {
    const { name, type } = asked.question;
    const answers: Answer[] = type === recordTypes.TXT ? [{ type: "TXT", name, ttl: 0, data: "hipnet" }] : [];
    asked.answer({ flags: flagBits.AA, answers });
  }

  /** A listed peer wins over a member of the same name. */
  #answerInternal(asked: Asked): void {
    const { question, question: { name, type } } = asked;
    const label = withoutInternalDomain(name);
    const answer = (answers: Answer[]): void => asked.answer({ flags: flagBits.AA, answers });
    const peer = this.#directory.peerByLabel(label);
    if (peer) return answer(this.#addressRecords(question, [peer.hit], LOCAL_TTL));
    this.#members.byName(label, (found) => {
      if (found === "nobody" && this.#members.isNetwork(label)) return answer([]);
      if (typeof found === "string") return deny(asked, found);
      if (type === recordTypes.A && this.#members.isReachableAtItsAddress(found)) {
        return answer([{ type: "A", name, ttl: LOCAL_TTL, data: found.ipv4 }]);
      }
      answer(this.#addressRecords(question, [found.hit], LOCAL_TTL));
    });
  }

  #answerReverse(asked: Asked, address: IpAddress): void {
    const { name, type } = asked.question;
    const answer = (data: string): void =>
      asked.answer({
        flags: flagBits.AA,
        answers: type === recordTypes.PTR ? [{ type: "PTR", name, ttl: LOCAL_TTL, data }] : [],
      });
    const { table } = this.#lsis;
    table.catchUp();
    const hit = isHit(address) ? address : table.byLsi(address)?.hit;
    const listed = hit && PeerList.of(this.#context.settings).byHit(hit);
    const known = listed ? `${listed.name}.${INTERNAL_DOMAIN}` : hit && table.byHit(hit)?.names[0];
    if (known) return answer(known);
    this.#members.byAddress(hit ? { hit } : { ipv4: address }, (found) => {
      if (typeof found === "string") deny(asked, found);
      else answer(this.#members.fullName(found));
    });
  }

  #answerByIdentity(asked: Asked): void {
    // If the upstream forwards to hipnet, this is hipnet's own query. A delay here would start the loop anew.
    if (this.#directory.client.isAsking(upstreamQuery(asked))) return this.#passThrough(asked);
    const { name } = asked.question;
    let settled = false;
    const patience = this.#context.clock.after(IDENTITY_PATIENCE, () => {
      if (this.#forbidsPlainAddresses(name)) return;
      settled = true;
      this.#passThrough(asked);
    });
    this.#directory.identities.find(name, (found) => {
      patience.cancel();
      if (settled) return;
      if (found.kind === "hip") {
        const hits = found.hosts.map(({ hit }) => hit);
        asked.answer({
          answers: this.#addressRecords(asked.question, hits, this.#directory.ttlOf(found.expires), name),
        });
        // The program is about to connect, so the addresses are fetched while its first packet is on its way.
        this.#context.clock.after(0, () => this.#directory.locate(hits[0], () => {}));
      } else if (found.kind === "refused" || found.kind === "failed" && this.#forbidsPlainAddresses(name)) {
        this.#context.log.debug("refused a name", { name, cause: found.problem });
        asked.answer({ rcode: rcodes.SERVFAIL });
      } else {
        this.#passThrough(asked);
      }
    });
  }

  /** Where the identity of a name cannot be had, its plain addresses could send a program there in clear text. */
  #forbidsPlainAddresses(name: string): boolean {
    if (this.#context.settings.dns.require_dnssec) return true;
    this.#lsis.table.catchUp();
    return this.#lsis.table.entries().some(({ names }) => names.includes(name));
  }

  #addressRecords({ name, type }: Question, hits: Hit[], ttl: number, foundUnder?: string): Answer[] {
    const entries = this.#lsis.assign(hits, foundUnder);
    if (type === recordTypes.A) return entries.map(({ lsi }) => ({ type: "A", name, ttl, data: lsi }));
    return type === recordTypes.AAAA ? hits.map((hit) => ({ type: "AAAA", name, ttl, data: hit })) : [];
  }

  #passThrough(asked: Asked): void {
    this.#directory.client.ask(upstreamQuery(asked), ({ answer }) => {
      if (answer?.question) asked.relay(answer);
      else asked.answer({ rcode: answer?.rcode ?? rcodes.SERVFAIL });
    });
  }
}

function deny(asked: Asked, found: Extract<Found, string>): void {
  asked.answer(found === "nobody" ? { flags: flagBits.AA, rcode: rcodes.NXDOMAIN } : { rcode: rcodes.SERVFAIL });
}

/** EDNS options are for one hop (RFC 6891 §6.1.1), so only the DO bit goes on. */
function upstreamQuery({ query, question }: Asked): Query {
  return { question, flags: query.flags & (flagBits.RD | flagBits.AD | flagBits.CD), edns: query.edns };
}

/** An answer, byte for byte, for another asker of the same question. */
function copyForAsker(answer: DnsMessage, id: number, question: Question): Uint8Array {
  const bytes = Buffer.from(answer.bytes);
  bytes.writeUInt16BE(id, 0);
  bytes.set(question.bytes, HEADER_LENGTH);
  return bytes;
}

function asked(
  query: DnsMessage,
  question: Question,
  protocol: DnsProtocol,
  respond: (answer: Uint8Array) => void,
): Asked {
  const { id, edns } = query;
  const room = protocol === "tcp" ? Infinity : Math.min(Math.max(edns?.udpSize ?? 0, PLAIN_UDP_SIZE), EDNS_UDP_SIZE);
  const flags = flagBits.QR | flagBits.RA | query.flags & (flagBits.OPCODE | flagBits.RD | flagBits.CD);
  const send = (bytes: Uint8Array): void =>
    respond(bytes.length <= room ? bytes : encodeMessage({ id, flags: flags | flagBits.TC, question, edns }));
  return {
    query,
    question,
    answer: (draft) => send(encodeMessage({ ...draft, id, flags: flags | (draft.flags ?? 0), question, edns })),
    relay: (answer) => send(copyForAsker(answer, id, question)),
  };
}
