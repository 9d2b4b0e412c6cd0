import { Buffer } from "node:buffer";
import dnsPacket, { type Answer, type DecodedPacket } from "dns-packet";
import type { HostIdentity } from "../../../shared/crypto/identity.ts";
import type { DnsHost, DnsProtocol } from "../../../shared/dns/dns_host.ts";
import { hipRecordLine } from "../../../shared/dns/hip_record.ts";
import { rcodes } from "../../../shared/dns/message.ts";
import type { SystemFile } from "../../../shared/dns/system_files.ts";
import type { Clock, Millis } from "../../../shared/runtime/clock.ts";

export interface SeenQuery {
  readonly name: string;
  readonly type: string;
  readonly protocol: DnsProtocol;
  readonly packet: DecodedPacket;
  readonly bytes: Uint8Array;
}

export const wireName = (name: string): Buffer =>
  Buffer.concat([
    ...name.split(".").filter(Boolean).map((label) => Buffer.from([label.length, ...Buffer.from(label)])),
    Buffer.of(0),
  ]);

/** The data of a HIP record, from the fields of its zone-file form. */
export function hipData(algorithm: number | string, hit: string, key: string, ...servers: string[]): Buffer {
  const [hitBytes, keyBytes] = [Buffer.from(hit, "hex"), Buffer.from(key, "base64")];
  const fixed = Buffer.of(hitBytes.length, Number(algorithm), keyBytes.length >> 8, keyBytes.length & 0xff);
  return Buffer.concat([fixed, hitBytes, keyBytes, ...servers.map(wireName)]);
}

export function hipDataOf(identity: HostIdentity, ...servers: string[]): Buffer {
  const [algorithm, hit, key] = hipRecordLine("host", identity, []).split(" ").slice(3);
  return hipData(algorithm, hit, key, ...servers);
}

/** A recursive DNS server whose whole world is `records`. */
export class DnsServer {
  records: (Answer & { ttl: number })[] = [];
  readonly queries: SeenQuery[] = [];
  silent = false;
  validates = false;
  delay: Millis = 1;
  /** Replaces the answer to a query with any number of messages. */
  tamper?: (answer: Buffer, query: SeenQuery, send: (message: Uint8Array) => void) => Uint8Array[] | void;

  add(name: string, type: string, data: unknown, ttl = 300): this {
    this.records.push({ name, type, data, ttl } as Answer & { ttl: number });
    return this;
  }

  remove(name: string, type: string): this {
    this.records = this.records.filter((record) => record.name !== name || record.type !== type);
    return this;
  }

  /** The queries so far, such as "HIP bob.example.net". */
  get asked(): string[] {
    return this.queries.map(({ type, name }) => `${type} ${name}`);
  }

  serve(bytes: Uint8Array, protocol: DnsProtocol, send: (message: Uint8Array) => void): void {
    const packet = dnsPacket.decode(Buffer.from(bytes));
    const [{ name, type }] = packet.questions!;
    const query = { name: name.toLowerCase(), type, protocol, packet, bytes };
    this.queries.push(query);
    if (this.silent) return;
    const answer = this.#answer(query);
    for (const message of this.tamper?.(answer, query, send) ?? [answer]) send(message);
  }

  #answer({ name, type, protocol, packet: { id, questions, additionals } }: SeenQuery): Buffer {
    const answers: Answer[] = [];
    const aliasOf = (owner: string) => this.records.find((record) => record.name === owner && record.type === "CNAME");
    for (let alias; (alias = aliasOf(name)) && !answers.includes(alias);) {
      answers.push(alias);
      name = (alias as { data: string }).data;
    }
    const owned = this.records.filter((record) => record.name === name);
    const found = owned.filter((record) => record.type === type);
    const soa: Answer = { name: "net", type: "SOA", ttl: 300, data: { mname: "ns", rname: "root", minimum: 30 } };
    const flags = dnsPacket.RECURSION_AVAILABLE | (this.validates ? dnsPacket.AUTHENTIC_DATA : 0) |
      (owned.length > 0 ? rcodes.NOERROR : rcodes.NXDOMAIN);
    const head = { type: "response", id, flags, questions, additionals } as const;
    const whole = dnsPacket.encode({
      ...head,
      answers: [...answers, ...found],
      authorities: found.length ? [] : [soa],
    });
    const room = protocol === "tcp"
      ? Infinity
      : additionals?.find((each) => each.type === "OPT")?.udpPayloadSize ?? 512;
    return whole.length <= room ? whole : dnsPacket.encode({ ...head, flags: flags | dnsPacket.TRUNCATED_RESPONSE });
  }
}

/** The DNS servers that hosts can reach, by address. A query to any other address is lost. */
export class DnsWorld {
  readonly #servers = new Map<string, DnsServer>();

  server(address: string): DnsServer {
    return this.#servers.get(address) ?? this.#servers.set(address, new DnsServer()).get(address)!;
  }

  hostFor(clock: Clock, files: Partial<Record<SystemFile, string>>): DnsHost {
    return {
      read: (file) => files[file] ?? "",
      ask: ({ address }, protocol, query, { receive }) => {
        let open = true;
        const server = this.#servers.get(address);
        const send = (message: Uint8Array) => clock.after(server!.delay, () => open && receive(message));
        clock.after(0, () => server?.serve(query, protocol, send));
        return () => open = false;
      },
    };
  }
}
