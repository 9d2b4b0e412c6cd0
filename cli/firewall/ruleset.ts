/** A host's packet filter in one form for nftables and iptables, and the way of an imagined packet through it. */
import { type IpAddress, ipFamily, ipToBytes, parseIp } from "../../shared/net/ip.ts";

/** A packet to, from or through this host. A new TCP packet is a SYN, and ICMPv6 is an echo request or its reply. */
export interface TestPacket {
  readonly direction: "in" | "out" | "through";
  readonly device: string;
  /** The device by which a packet that passes through leaves. It came by `device`. */
  readonly outward?: string;
  readonly source: IpAddress;
  readonly target: IpAddress;
  readonly protocol: "tcp" | "udp" | "ipv6-icmp";
  readonly targetPort: number;
  readonly state: "new" | "established";
}

/** One of Linux's ephemeral ports, from which a client would send. */
export const SOURCE_PORT = 50_123;

/** Undefined where the rule asks something that cannot be judged without a real packet. */
export type Match = boolean | undefined;

export type Verdict = "accept" | "drop" | "return" | { readonly chain: string; readonly returns: boolean };

/** Says whether the rule applies to a packet, and what then becomes of the packet. */
export type Rule = (packet: TestPacket) => { match: Match; verdict?: Verdict };

export interface Table {
  /** The program that edits it: nft, or one such as ip6tables-legacy. */
  readonly program: string;
  /** In the words of nft: ip, ip6, inet and so on. */
  readonly family: string;
  readonly name: string;
  readonly chains: Map<string, Chain>;
  /** The ports that its rules name, and perhaps other numbers. */
  readonly ports: number[];
}

export interface Chain {
  readonly name: string;
  /** Where the kernel enters it, if it does: input, output and so on. */
  readonly hook?: string;
  readonly dropsByDefault: boolean;
  readonly rules: Rule[];
}

export interface Blocker {
  readonly table: Table;
  readonly chain: Chain;
  /** False if a rule that could not be judged might have let the packet pass. */
  readonly certain: boolean;
}

const hooks = { in: ["prerouting", "input"], out: ["output", "postrouting"], through: ["forward"] };

/** The devices by which the packet comes and leaves; "" for none. */
export function devicesOf({ direction, device, outward = "" }: TestPacket): [input: string, output: string] {
  return direction === "out" ? ["", device] : [device, outward];
}

/** The hooked chains that would drop the packet. Each of them can, whatever the others say. */
export function blockersOf(tables: readonly Table[], packet: TestPacket): Blocker[] {
  const families = ["inet", ipFamily(packet.target) === 4 ? "ip" : "ip6"];
  return tables.filter(({ family }) => families.includes(family)).flatMap((table) =>
    [...table.chains.values()].filter(({ hook = "" }) => hooks[packet.direction].includes(hook))
      .flatMap((chain) => blockedBy(table, chain, packet) ?? [])
  );
}

function blockedBy(table: Table, chain: Chain, packet: TestPacket): Blocker | undefined {
  let certain = true;
  // The kernel refuses a ruleset whose jumps form a loop.
  const walk = (name: string): "accept" | "drop" | "return" => {
    for (const rule of table.chains.get(name)?.rules ?? []) {
      const { match, verdict } = rule(packet);
      if (match === undefined && verdict && verdict !== "drop") certain = false;
      if (!match || !verdict) continue;
      if (typeof verdict === "string") return verdict;
      const outcome = walk(verdict.chain);
      if (outcome !== "return" || !verdict.returns) return outcome;
    }
    return "return";
  };
  const outcome = walk(chain.name);
  return outcome === "drop" || (outcome === "return" && chain.dropsByDefault) ? { table, chain, certain } : undefined;
}

export function allOf(matches: readonly Match[]): Match {
  return matches.includes(false) ? false : matches.includes(undefined) ? undefined : true;
}

export function anyOf(matches: readonly Match[]): Match {
  return not(allOf(matches.map(not)));
}

export function not(match: Match): Match {
  return match === undefined ? undefined : !match;
}

/** A pattern that ends in `wildcard` stands for every name that starts with the rest of it. */
export function nameMatches(name: string, pattern: string, wildcard: string): boolean {
  return pattern.endsWith(wildcard) ? name.startsWith(pattern.slice(0, -1)) : name === pattern;
}

export function addressNumber(address: IpAddress): bigint {
  return ipToBytes(address).reduce((sum, byte) => sum << 8n | BigInt(byte), 0n);
}

/** `prefix` is an address with or without "/length". */
export function inPrefix(address: IpAddress, prefix: string): Match {
  const [text, length] = prefix.split("/");
  const network = parseIp(text);
  if (!network || !/^\d*$/.test(length ?? "")) return undefined;
  if (ipFamily(network) !== ipFamily(address)) return false;
  const hostBits = BigInt(length ? 8 * ipToBytes(address).length - Number(length) : 0);
  return addressNumber(address) >> hostBits === addressNumber(network) >> hostBits;
}

export function portsIn(text: string): number[] {
  return (text.match(/\d+/g) ?? []).map(Number).filter((port) => port >= 1 && port <= 0xffff);
}
