/** Routes and policy rules as data, and their form in rtnetlink(7). No I/O. */
import { attribute, decodeAttributes, nested, readString, readU32, viewOf } from "../../../../shared/linux/netlink.ts";
import { type IpAddress, ipFromBytes, ipToBytes } from "../../../../shared/net/ip.ts";
import { concat } from "../../../../shared/wire/bytes.ts";
import { Protocol } from "../../packet/headers.ts";
import { type Prefix, prefixFamily, splitPrefix } from "../../../../shared/net/prefix.ts";

export const RouteTable = { DEFAULT: 253, MAIN: 254, LOCAL: 255, SUBNETS: 26_729, EXIT: 26_730 } as const;
/** `struct rtmsg` and `struct fib_rule_hdr` have this size, and the same layout but for bytes 5 and 6. */
export const ROUTING_HEADER_BYTES = 12;
export const addressFamilies = { 4: 2, 6: 10 } as const;

export interface HostRoute {
  readonly prefix: Prefix;
  readonly table: number;
  readonly metric: number;
  readonly type: keyof typeof routeTypes;
  readonly ifindex?: number;
  /** The interfaces of a listed route that has several next hops. */
  readonly multipath?: readonly number[];
  readonly gateway?: IpAddress;
  readonly source?: IpAddress;
  readonly mtu?: number;
}

type PortRange = readonly [first: number, last: number];

export interface PolicyRule {
  readonly family: 4 | 6;
  readonly priority: number;
  readonly from?: Prefix;
  readonly to?: Prefix;
  readonly mark?: number;
  /** The name of the interface on which the packet came; "lo" for this host's own. */
  readonly input?: string;
  readonly uid?: number;
  readonly protocol?: number;
  readonly sourcePorts?: PortRange;
  readonly targetPorts?: PortRange;
  /** The rule applies to the packets that it does not match. */
  readonly inverted?: boolean;
  /** Without this or one of the next two, the destination is unreachable. */
  readonly table?: number;
  /** The priority at which the look-up goes on. */
  readonly goto?: number;
  /** The rule does nothing, and is there for a `goto` to lead to. */
  readonly isLandingPlace?: boolean;
  /** A route whose prefix is no longer than this is passed over. */
  readonly suppressPrefixLength?: number;
}

/** As the kernel lists it. `isOwn` says that hipnet made it. */
export type Listed<Entry> = Entry & { readonly isOwn: boolean };

/** The routes and rules that the kernel has now. */
export interface Routing {
  readonly routes: readonly Listed<HostRoute>[];
  readonly rules: readonly Listed<PolicyRule>[];
}

export interface RoutingPlan {
  readonly routes: readonly HostRoute[];
  readonly rules: readonly PolicyRule[];
}

const UNREACHABLE_METRIC = 1_000_000;

/** Takes over whenever the route into the device is missing, so that the default route does not. */
export function unreachable(prefix: Prefix, table: number = RouteTable.MAIN): HostRoute {
  return { prefix, table, metric: UNREACHABLE_METRIC, type: "unreachable" };
}

/** Marks hipnet's routes and rules, so that it removes no others. */
const OWN_PROTOCOL = Protocol.HIP;
const routeTypes = { unicast: 1, local: 2, unreachable: 7, throw: 9 } as const;
const Header = { FAMILY: 0, DST_LENGTH: 1, SRC_LENGTH: 2, PROTOCOL: 5, SCOPE: 6, TYPE: 7, FLAGS: 8 } as const;
const Rta = { DST: 1, OIF: 4, GATEWAY: 5, PRIORITY: 6, PREFSRC: 7, METRICS: 8, MULTIPATH: 9, TABLE: 15 } as const;
const RTA_VIA = 18;
const Fra = {
  DST: 1,
  SRC: 2,
  IIFNAME: 3,
  GOTO: 4,
  PRIORITY: 6,
  FWMARK: 10,
  SUPPRESS_PREFIXLEN: 14,
  TABLE: 15,
  UID_RANGE: 20,
  PROTOCOL: 21,
  IP_PROTO: 22,
  SPORT_RANGE: 23,
  DPORT_RANGE: 24,
} as const;
const RuleAction = { TO_TABLE: 1, GOTO: 2, NOTHING: 3, UNREACHABLE: 7 } as const;
/** The offsets in `struct rtnexthop`, and its size. */
const NextHop = { LENGTH: 0, IFINDEX: 4, BYTES: 8 } as const;
const RTAX_MTU = 2;
const RT_SCOPE_LINK = 253;
const RTM_F_CLONED = 0x200;
const FIB_RULE_INVERT = 0x2;
const NOT_SUPPRESSED = 0xffff_ffff;

function optional(type: number, value: number | IpAddress | undefined): Uint8Array {
  if (value === undefined) return new Uint8Array();
  return attribute(type, typeof value === "number" ? value : ipToBytes(value));
}

function familyOf(payload: Uint8Array): 4 | 6 | undefined {
  return ([4, 6] as const).find((family) => addressFamilies[family] === payload[Header.FAMILY]);
}

const readAddress = (bytes?: Uint8Array): IpAddress | undefined => bytes && ipFromBytes(bytes);
const readPrefix = (bytes: Uint8Array | undefined, length: number): Prefix | undefined =>
  bytes && `${ipFromBytes(bytes)}/${length}`;

function readNextHops(bytes: Uint8Array): number[] {
  if (bytes.length < NextHop.BYTES) return [];
  const view = viewOf(bytes);
  const length = Math.max(NextHop.BYTES, view.getUint16(NextHop.LENGTH, true));
  return [view.getUint32(NextHop.IFINDEX, true), ...readNextHops(bytes.subarray(length))];
}

export function encodeRoute({ prefix, table, metric, type, ifindex, gateway, source, mtu }: HostRoute): Uint8Array {
  const { network, length } = splitPrefix(prefix);
  const header = new Uint8Array(ROUTING_HEADER_BYTES);
  header.set([addressFamilies[prefixFamily(prefix)], length]);
  header[Header.PROTOCOL] = OWN_PROTOCOL;
  // The kernel looks for a new route's gateway among routes of link scope, and must not find it in a subnet or the exit.
  const isOnLink = prefixFamily(prefix) === 4 && ifindex && !gateway && table === RouteTable.MAIN;
  header[Header.SCOPE] = isOnLink ? RT_SCOPE_LINK : 0;
  header[Header.TYPE] = routeTypes[type];
  return concat(
    header,
    optional(Rta.DST, network),
    optional(Rta.TABLE, table),
    optional(Rta.PRIORITY, metric),
    optional(Rta.OIF, ifindex),
    optional(Rta.GATEWAY, gateway),
    optional(Rta.PREFSRC, source),
    ...mtu ? [nested(Rta.METRICS, attribute(RTAX_MTU, mtu))] : [],
  );
}

/** Nothing for the other types of route, nor for the entries in which the kernel caches a path's MTU. */
export function decodeRoute(payload: Uint8Array): Listed<HostRoute> | undefined {
  const family = familyOf(payload);
  const type = (Object.keys(routeTypes) as HostRoute["type"][]).find((name) =>
    routeTypes[name] === payload[Header.TYPE]
  );
  if (!family || !type || viewOf(payload).getUint32(Header.FLAGS, true) & RTM_F_CLONED) return undefined;
  const attributes = decodeAttributes(payload.subarray(ROUTING_HEADER_BYTES));
  const nextHops = attributes.get(Rta.MULTIPATH);
  return {
    prefix: readPrefix(attributes.get(Rta.DST), payload[Header.DST_LENGTH]) ?? (family === 4 ? "0.0.0.0/0" : "::/0"),
    table: readU32(attributes.get(Rta.TABLE)) ?? 0,
    metric: readU32(attributes.get(Rta.PRIORITY)) ?? 0,
    type,
    // IPv6 lists the routes that lead nowhere as leading to the loopback device.
    ifindex: type === "unicast" || type === "local" ? readU32(attributes.get(Rta.OIF)) : undefined,
    ...nextHops && { multipath: readNextHops(nextHops) },
    gateway: readAddress(attributes.get(Rta.GATEWAY) ?? attributes.get(RTA_VIA)?.subarray(2)),
    source: readAddress(attributes.get(Rta.PREFSRC)),
    mtu: readU32(decodeAttributes(attributes.get(Rta.METRICS)).get(RTAX_MTU)),
    isOwn: payload[Header.PROTOCOL] === OWN_PROTOCOL,
  };
}

/** The question of `ip route get`. */
export function encodeRouteQuery(target: IpAddress): Uint8Array {
  const header = new Uint8Array(ROUTING_HEADER_BYTES);
  header.set([addressFamilies[prefixFamily(target)], 8 * ipToBytes(target).length]);
  return concat(header, optional(Rta.DST, target));
}

/** The interface in the answer to that question. */
export function decodeRouteAnswer(payload: Uint8Array): number | undefined {
  return readU32(decodeAttributes(payload.subarray(ROUTING_HEADER_BYTES)).get(Rta.OIF));
}

function actionOf({ table, goto, isLandingPlace }: PolicyRule): number {
  if (table) return RuleAction.TO_TABLE;
  return goto ? RuleAction.GOTO : isLandingPlace ? RuleAction.NOTHING : RuleAction.UNREACHABLE;
}

function encodePorts(type: number, range?: PortRange): Uint8Array {
  return optional(type, range && range[0] + range[1] * 0x10000);
}

function readPorts(bytes?: Uint8Array): PortRange | undefined {
  const both = readU32(bytes);
  return both === undefined ? undefined : [both & 0xffff, both >>> 16];
}

export function encodeRule(rule: PolicyRule): Uint8Array {
  const [to, from] = [rule.to, rule.from].map((prefix) => prefix === undefined ? undefined : splitPrefix(prefix));
  const header = new Uint8Array(ROUTING_HEADER_BYTES);
  header.set([addressFamilies[rule.family], to?.length ?? 0, from?.length ?? 0]);
  header[Header.TYPE] = actionOf(rule);
  header[Header.FLAGS] = rule.inverted ? FIB_RULE_INVERT : 0;
  return concat(
    header,
    attribute(Fra.PROTOCOL, Uint8Array.of(OWN_PROTOCOL)),
    optional(Fra.PRIORITY, rule.priority),
    optional(Fra.DST, to?.network),
    optional(Fra.SRC, from?.network),
    optional(Fra.FWMARK, rule.mark),
    ...rule.input ? [attribute(Fra.IIFNAME, rule.input)] : [],
    ...rule.uid ? [attribute(Fra.UID_RANGE, new Uint8Array(Uint32Array.of(rule.uid, rule.uid).buffer))] : [],
    ...rule.protocol ? [attribute(Fra.IP_PROTO, Uint8Array.of(rule.protocol))] : [],
    encodePorts(Fra.SPORT_RANGE, rule.sourcePorts),
    encodePorts(Fra.DPORT_RANGE, rule.targetPorts),
    optional(Fra.GOTO, rule.goto),
    optional(Fra.TABLE, rule.table),
    optional(Fra.SUPPRESS_PREFIXLEN, rule.suppressPrefixLength),
  );
}

export function decodeRule(payload: Uint8Array): Listed<PolicyRule> | undefined {
  const family = familyOf(payload);
  if (!family) return undefined;
  const attributes = decodeAttributes(payload.subarray(ROUTING_HEADER_BYTES));
  const suppressed = readU32(attributes.get(Fra.SUPPRESS_PREFIXLEN));
  return {
    family,
    priority: readU32(attributes.get(Fra.PRIORITY)) ?? 0,
    from: readPrefix(attributes.get(Fra.SRC), payload[Header.SRC_LENGTH]),
    to: readPrefix(attributes.get(Fra.DST), payload[Header.DST_LENGTH]),
    mark: readU32(attributes.get(Fra.FWMARK)),
    input: readString(attributes.get(Fra.IIFNAME)) || undefined,
    uid: readU32(attributes.get(Fra.UID_RANGE)?.subarray(0, 4)),
    protocol: attributes.get(Fra.IP_PROTO)?.[0],
    sourcePorts: readPorts(attributes.get(Fra.SPORT_RANGE)),
    targetPorts: readPorts(attributes.get(Fra.DPORT_RANGE)),
    goto: readU32(attributes.get(Fra.GOTO)),
    isLandingPlace: payload[Header.TYPE] === RuleAction.NOTHING,
    inverted: (payload[Header.FLAGS] & FIB_RULE_INVERT) !== 0,
    table: readU32(attributes.get(Fra.TABLE)) || undefined,
    suppressPrefixLength: suppressed === NOT_SUPPRESSED ? undefined : suppressed,
    isOwn: attributes.get(Fra.PROTOCOL)?.[0] === OWN_PROTOCOL,
  };
}
