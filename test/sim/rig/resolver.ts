import { Buffer } from "node:buffer";
import dnsPacket, { type DecodedPacket, type Packet, type RecordType } from "dns-packet";
import type { LsiEntry, LsiJournal } from "../../../services/resolver/lsi_table.ts";
import { Resolver } from "../../../services/resolver/resolver.ts";
import type { DnsProtocol } from "../../../shared/dns/dns_host.ts";
import type { SystemFile } from "../../../shared/dns/system_files.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";
import { DnsWorld } from "./dns.ts";
import type { Network } from "./network.ts";
import type { Node } from "./node.ts";

/** What a node's resolvers find on its disk. */
interface Disk {
  readonly files: Partial<Record<SystemFile, string>>;
  readonly lsis: LsiEntry[];
}

const worlds = new WeakMap<Network, DnsWorld>();
const disks = new WeakMap<Node, Disk>();

export const dnsOf = (net: Network): DnsWorld => worlds.get(net) ?? worlds.set(net, new DnsWorld()).get(net)!;
export const diskOf = (node: Node): Disk => disks.get(node) ?? disks.set(node, { files: {}, lsis: [] }).get(node)!;

/** One replica's view of a journal in memory. */
export function journalOver(entries: LsiEntry[]): LsiJournal {
  let seen = 0;
  return { update: (change) => void (seen = entries.push(...change(entries.slice(seen)))) };
}

/** The real resolver on a simulated host. */
export function startResolver(context: Context, node: Node): Service {
  const { files, lsis } = diskOf(node);
  const dns = dnsOf(node.net).hostFor(context.clock, files);
  const resolver = new Resolver(context, { dns, journal: journalOver(lsis), serverState: () => ({}), ownLsi() {} });
  context.ready();
  return resolver;
}

export function resolversOf(node: Node): Resolver[] {
  return node.processes.map(({ service }) => service).filter((service) => service instanceof Resolver);
}

interface DigOptions extends Packet {
  protocol?: DnsProtocol;
  replica?: number;
}

/** Asks a node's local DNS server as a program would, and lets time pass until the answer. */
export function dig(
  node: Node,
  type: string,
  name: string,
  { protocol = "udp", replica = 0, ...packet }: DigOptions = {},
): DecodedPacket & { rcode: string; data: unknown[] } {
  if (node.processes.length === 0) node.net.runFor(2);
  const questions = [{ name, type: type as RecordType }];
  const query = dnsPacket.encode({ id: 4711, flags: dnsPacket.RECURSION_DESIRED, questions, ...packet });
  let answer: Uint8Array | undefined;
  resolversOf(node)[replica].server.receive(query, protocol, (bytes) => answer = bytes);
  node.net.runUntil(() => answer !== undefined, seconds(10));
  const decoded = dnsPacket.decode(Buffer.from(answer!)) as DecodedPacket & { rcode: string };
  return { ...decoded, data: decoded.answers!.map((record) => "data" in record ? record.data : undefined) };
}
