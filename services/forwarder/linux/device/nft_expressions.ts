/**
 * The words from which nftables rules are made. A rule is a list of them, and reads as it would to `nft`:
 *
 *   rule(outputIs(index), sourceIn("192.0.2.0/24"), counter, drop)
 *
 * Attributes are numbered as in linux/netfilter/nf_tables.h. Expressions work on register 1.
 */
import { attribute } from "../../../../shared/linux/netlink.ts";
import { type IpAddress, ipFamily, ipToBytes } from "../../../../shared/net/ip.ts";
import { u32 } from "../../../../shared/wire/bytes.ts";
import { Ipv4, Ipv6, Tcp } from "../../packet/headers.ts";
import { netmask, type Prefix, splitPrefix } from "../../../../shared/net/prefix.ts";

export interface Expression {
  readonly name: string;
  /** Attribute values by type, as the kernel takes them and lists them again. */
  readonly fields: Readonly<Record<number, Uint8Array>>;
}

/** A match or an action. */
export type Word = readonly Expression[];
export type NftRule = readonly Expression[];

export interface NftChain {
  readonly name: string;
  readonly type: "filter" | "nat" | "route";
  readonly hook: "prerouting" | "input" | "forward" | "output" | "postrouting";
  readonly priority: number;
  /** A packet that no rule decides is accepted. */
  readonly rules: readonly NftRule[];
}

/** A table of the family `inet`. */
export interface NftTable {
  readonly name: string;
  readonly chains: readonly NftChain[];
}

export const LOOPBACK = 1;

const REGISTER = u32(1);
const PORT_REGISTER = u32(2);
const VERDICT_REGISTER = u32(0);
const Meta = { MARK: 3, IIF: 4, OIF: 5, IIFTYPE: 8, SKUID: 10, NFPROTO: 15, L4PROTO: 16, IIFKIND: 26 } as const;
const NfProto = { IPV4: 2, IPV6: 10 } as const;
const Verdict = { DROP: 0, ACCEPT: 1 } as const;
const FibResult = { OIF: 1, ADDRESS_TYPE: 3 } as const;
const FibKey = { SOURCE: 1, TARGET: 2, MARK: 4, IIF: 8 } as const;
const Header = { NETWORK: 1, TRANSPORT: 2 } as const;
const Comparison = { EQUAL: 0, DIFFERENT: 1, AT_MOST: 3, AT_LEAST: 5 } as const;
const Ct = { STATE: 0, DIRECTION: 1, STATUS: 2, MARK: 3 } as const;
const ctStates = { invalid: 1, new: 8 } as const;
const Nat = { SOURCE: 0, TARGET: 1 } as const;
/** Ahead of the chains with which firewalls and Docker do the same, and behind connection tracking. */
const priorities = { route: -155, filter: -5, targetNat: -105, sourceNat: 95 } as const;
const CT_REPLY = 1;
const IPS_DST_NAT = 0x20;
const REJECT_TCP_RESET = 1;
const TCP_SYN = 0x02;
const RTN_LOCAL = 2;
const ARPHRD_ETHER = 1;
const IFNAMSIZ = 16;

const hostOrder = (value: number): Uint8Array => u32(value).reverse();
const data = (value: Uint8Array): Uint8Array => attribute(1, value);

const loadMeta = (key: number): Expression => ({ name: "meta", fields: { 1: REGISTER, 2: u32(key) } });
const loadHeader = (offset: number, bytes: number, header: number = Header.NETWORK): Expression => (
  { name: "payload", fields: { 1: REGISTER, 2: u32(header), 3: u32(offset), 4: u32(bytes) } }
);
const loadConnection = (key: number): Expression => ({ name: "ct", fields: { 1: REGISTER, 2: u32(key) } });
const load = (value: Uint8Array, register = REGISTER): Expression => (
  { name: "immediate", fields: { 1: register, 2: data(value) } }
);
const loadRoute = (result: number, keys: number): Expression => (
  { name: "fib", fields: { 1: REGISTER, 2: u32(result), 3: u32(keys) } }
);
const and = (mask: Uint8Array, thenXor: Uint8Array = new Uint8Array(mask.length)): Expression => (
  { name: "bitwise", fields: { 1: REGISTER, 2: REGISTER, 3: u32(mask.length), 4: data(mask), 5: data(thenXor) } }
);
const compare = (how: number, value: Uint8Array): Expression => (
  { name: "cmp", fields: { 1: REGISTER, 2: u32(how), 3: data(value) } }
);
const equals = (value: Uint8Array): Expression => compare(Comparison.EQUAL, value);
const differs = (value: Uint8Array): Expression => compare(Comparison.DIFFERENT, value);
const portBytes = (port: number): Uint8Array => u32(port).subarray(2);
const [loadSourcePort, loadTargetPort] = [0, 2].map((offset) => loadHeader(offset, 2, Header.TRANSPORT));
const verdict = (code: number): Word => [
  { name: "immediate", fields: { 1: VERDICT_REGISTER, 2: attribute(2, attribute(1, u32(code))) } },
];

/** Only the 32-bit words that the prefix reaches into are loaded, since the kernel has a fast path for one word. */
function addressIn(field: "SOURCE" | "TARGET", prefix: Prefix, test = equals): Word {
  const { bytes, length } = splitPrefix(prefix);
  const [family, header] = bytes.length === 4 ? [NfProto.IPV4, Ipv4] : [NfProto.IPV6, Ipv6];
  const size = 4 * Math.ceil(length / 32);
  const isFamily = [loadMeta(Meta.NFPROTO), equals(Uint8Array.of(family))];
  if (size === 0) return isFamily;
  return [...isFamily, loadHeader(header[field], size), and(netmask(length, size)), test(bytes.subarray(0, size))];
}

function translate(type: number, address: IpAddress, port?: number): Word {
  const family = u32(ipFamily(address) === 4 ? NfProto.IPV4 : NfProto.IPV6);
  const fields: Record<number, Uint8Array> = { 1: u32(type), 2: family, 3: REGISTER };
  if (port) fields[5] = PORT_REGISTER;
  return [load(ipToBytes(address)), ...port ? [load(portBytes(port), PORT_REGISTER)] : [], { name: "nat", fields }];
}

export function chain(type: NftChain["type"], hook: NftChain["hook"], rules: readonly NftRule[]): NftChain {
  const priority = priorities[type !== "nat" ? type : hook === "postrouting" ? "sourceNat" : "targetNat"];
  return { name: `${hook}_${type}`, type, hook, priority, rules };
}

export const rule = (...words: Word[]): NftRule => words.flat();

export const sourceIn = (prefix: Prefix): Word => addressIn("SOURCE", prefix);
export const sourceNotIn = (prefix: Prefix): Word => addressIn("SOURCE", prefix, differs);
export const targetIn = (prefix: Prefix): Word => addressIn("TARGET", prefix);
export const inputIs = (ifindex: number): Word => [loadMeta(Meta.IIF), equals(hostOrder(ifindex))];
export const inputIsNot = (ifindex: number): Word => [loadMeta(Meta.IIF), differs(hostOrder(ifindex))];
/** The kind is the `type` of `ip link add`. A network card has none. */
export const inputKindIs = (kind: string): Word => [
  loadMeta(Meta.IIFKIND),
  equals(new TextEncoder().encode(kind.padEnd(IFNAMSIZ, "\0"))),
];
export const inputIsEthernet: Word = [loadMeta(Meta.IIFTYPE), equals(hostOrder(ARPHRD_ETHER).subarray(0, 2))];
export const outputIs = (ifindex: number): Word => [loadMeta(Meta.OIF), equals(hostOrder(ifindex))];
export const outputIsNot = (ifindex: number): Word => [loadMeta(Meta.OIF), differs(hostOrder(ifindex))];
export const markIs = (mark: number): Word => [loadMeta(Meta.MARK), equals(hostOrder(mark))];
export const userIs = (uid: number): Word => [loadMeta(Meta.SKUID), equals(hostOrder(uid))];
export const protocolIs = (protocol: number): Word => [loadMeta(Meta.L4PROTO), equals(Uint8Array.of(protocol))];
export const protocolIsNot = (protocol: number): Word => [loadMeta(Meta.L4PROTO), differs(Uint8Array.of(protocol))];
export const sourcePortIn = (first: number, last: number): Word => [
  loadSourcePort,
  compare(Comparison.AT_LEAST, portBytes(first)),
  compare(Comparison.AT_MOST, portBytes(last)),
];
export const targetPortIs = (port: number): Word => [loadTargetPort, equals(portBytes(port))];
export const targetPortIsNot = (port: number): Word => [loadTargetPort, differs(portBytes(port))];
export const lacksSyn: Word = [
  loadHeader(Tcp.FLAGS, 1, Header.TRANSPORT),
  and(Uint8Array.of(TCP_SYN)),
  equals(Uint8Array.of(0)),
];
export const stateIs = (state: keyof typeof ctStates): Word => [
  loadConnection(Ct.STATE),
  and(hostOrder(ctStates[state])),
  differs(u32(0)),
];
/** `ct direction reply`, which also holds for an ICMP error about a packet of the other direction. */
export const isReply: Word = [loadConnection(Ct.DIRECTION), equals(Uint8Array.of(CT_REPLY))];
/** `ct status dnat` */
export const hasChangedTarget: Word = [loadConnection(Ct.STATUS), and(hostOrder(IPS_DST_NAT)), differs(u32(0))];
export const connectionMarkHas = (
  bit: number,
): Word => [loadConnection(Ct.MARK), and(hostOrder(bit)), differs(u32(0))];
/** `fib daddr type != local` */
export const targetIsNotLocal: Word = [loadRoute(FibResult.ADDRESS_TYPE, FibKey.TARGET), differs(hostOrder(RTN_LOCAL))];
/** `fib saddr . mark . iif oif 0`: an answer would not leave by the interface on which the packet came. */
export const failsReversePath: Word = [
  loadRoute(FibResult.OIF, FibKey.SOURCE | FibKey.MARK | FibKey.IIF),
  equals(hostOrder(0)),
];

export const counter: Word = [{ name: "counter", fields: {} }];
export const accept: Word = verdict(Verdict.ACCEPT);
export const drop: Word = verdict(Verdict.DROP);
export const resetTcp: Word = [{ name: "reject", fields: { 1: u32(REJECT_TCP_RESET) } }];
export const setMark = (mark: number): Word => [
  load(hostOrder(mark)),
  { name: "meta", fields: { 2: u32(Meta.MARK), 3: REGISTER } },
];
export const addConnectionMark = (bit: number): Word => [
  loadConnection(Ct.MARK),
  and(hostOrder(~bit >>> 0), hostOrder(bit)),
  { name: "ct", fields: { 2: u32(Ct.MARK), 4: REGISTER } },
];
export const masquerade: Word = [{ name: "masq", fields: {} }];
export const changeSourceTo = (address: IpAddress): Word => translate(Nat.SOURCE, address);
export const changeTargetTo = (address: IpAddress, port?: number): Word => translate(Nat.TARGET, address, port);
