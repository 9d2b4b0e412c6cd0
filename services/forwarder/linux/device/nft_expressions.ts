/**
 * The words from which nftables rules are made. A rule is a list of them, and reads as it would to `nft`:
 *
 *   rule(outputIs(index), sourceIn("192.0.2.0/24"), counter, drop)
 *
 * Attributes are numbered as in linux/netfilter/nf_tables.h. Every expression works on register 1.
 */
import { attribute } from "../../../../shared/linux/netlink.ts";
import { u32 } from "../../../../shared/wire/bytes.ts";
import { Ipv4, Ipv6 } from "../../packet/headers.ts";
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

const REGISTER = u32(1);
const VERDICT_REGISTER = u32(0);
const Meta = { MARK: 3, IIF: 4, OIF: 5, IIFTYPE: 8, NFPROTO: 15, IIFKIND: 26 } as const;
const NfProto = { IPV4: 2, IPV6: 10 } as const;
const Verdict = { DROP: 0, ACCEPT: 1 } as const;
const FibResult = { OIF: 1, ADDRESS_TYPE: 3 } as const;
const FibKey = { SOURCE: 1, TARGET: 2, MARK: 4, IIF: 8 } as const;
const NETWORK_HEADER = 1;
const RTN_LOCAL = 2;
const ARPHRD_ETHER = 1;
const IFNAMSIZ = 16;

const hostOrder = (value: number): Uint8Array => u32(value).reverse();
const data = (value: Uint8Array): Uint8Array => attribute(1, value);

const loadMeta = (key: number): Expression => ({ name: "meta", fields: { 1: REGISTER, 2: u32(key) } });
const loadHeader = (offset: number, bytes: number): Expression => (
  { name: "payload", fields: { 1: REGISTER, 2: u32(NETWORK_HEADER), 3: u32(offset), 4: u32(bytes) } }
);
const loadRoute = (result: number, keys: number): Expression => (
  { name: "fib", fields: { 1: REGISTER, 2: u32(result), 3: u32(keys) } }
);
const and = (mask: Uint8Array): Expression => ({
  name: "bitwise",
  fields: { 1: REGISTER, 2: REGISTER, 3: u32(mask.length), 4: data(mask), 5: data(new Uint8Array(mask.length)) },
});
const equals = (value: Uint8Array): Expression => ({ name: "cmp", fields: { 1: REGISTER, 2: u32(0), 3: data(value) } });
const differs = (value: Uint8Array): Expression => ({ name: "cmp", fields: { ...equals(value).fields, 2: u32(1) } });
const verdict = (code: number): Word => [
  { name: "immediate", fields: { 1: VERDICT_REGISTER, 2: attribute(2, attribute(1, u32(code))) } },
];

/** Only the 32-bit words that the prefix reaches into are loaded, since the kernel has a fast path for one word. */
function addressIn(field: "SOURCE" | "TARGET", prefix: Prefix): Word {
  const { bytes, length } = splitPrefix(prefix);
  const [family, header] = bytes.length === 4 ? [NfProto.IPV4, Ipv4] : [NfProto.IPV6, Ipv6];
  const size = 4 * Math.ceil(length / 32);
  const isFamily = [loadMeta(Meta.NFPROTO), equals(Uint8Array.of(family))];
  if (size === 0) return isFamily;
  return [...isFamily, loadHeader(header[field], size), and(netmask(length, size)), equals(bytes.subarray(0, size))];
}

export const rule = (...words: Word[]): NftRule => words.flat();

export const sourceIn = (prefix: Prefix): Word => addressIn("SOURCE", prefix);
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
