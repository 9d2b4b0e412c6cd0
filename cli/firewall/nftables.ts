/** Reads what `nft --json list ruleset` prints (libnftables-json(5)). */
import { type IpAddress, ipFamily, parseIp } from "../../shared/net/ip.ts";
import {
  addressNumber,
  allOf,
  anyOf,
  devicesOf,
  inPrefix,
  type Match,
  nameMatches,
  not,
  portsIn,
  type Rule,
  SOURCE_PORT,
  type Table,
  type TestPacket,
  type Verdict,
} from "./ruleset.ts";

/** The kinds of expression that are understood here. Any other makes its rule one that cannot be judged. */
interface Compound {
  meta?: { key: string };
  ct?: { key: string };
  payload?: { protocol?: string; field?: string };
  fib?: { result: string; flags: string[] };
  concat?: Expression[];
  set?: Expression[];
  range?: [Expression, Expression];
  prefix?: { addr: string; len: number };
  elem?: { val: Expression };
  "&"?: Expression[];
}
type Expression = string | number | boolean | Expression[] | Compound;

interface Statement {
  match?: { op: string; left: Expression; right: Expression };
  vmap?: { key: Expression; data: Expression };
  limit?: { inv?: boolean };
  xt?: { type: string; name: string } | null;
  jump?: { target: string };
  goto?: { target: string };
}

interface Named {
  family: string;
  table: string;
  name: string;
}

interface Entry {
  table?: Named & { flags?: string | string[] };
  chain?: Named & { hook?: string; policy?: string };
  rule?: Named & { chain: string; expr: Statement[] };
  set?: Named & { elem?: Expression[] };
  map?: Named & { elem?: Expression[] };
}

/** The elements of a table's named sets and maps, by "@name". */
type Sets = Map<string, Expression[]>;

/** What an expression reads from a packet: null if the packet has no such header, undefined if that is not known. */
type Value = string | number | null | undefined | Value[];

const compound = (expression: Expression): Compound =>
  typeof expression === "object" && !Array.isArray(expression) ? expression : {};

function metaValue(packet: TestPacket, key: string): Value {
  const [{ protocol, target }, [iif, oif]] = [packet, devicesOf(packet)];
  const nfproto = `ipv${ipFamily(target)}`;
  return { iif, iifname: iif, oif, oifname: oif, l4proto: protocol, nfproto, pkttype: "host", mark: 0 }[key];
}

function headerValue(packet: TestPacket, header: string, field: string): Value {
  const { source, target, protocol, targetPort, state } = packet;
  if (header === (ipFamily(target) === 4 ? "ip" : "ip6")) {
    return { saddr: source, daddr: target, protocol, nexthdr: protocol }[field];
  }
  if (protocol === "ipv6-icmp") {
    return header === "icmpv6" ? { type: state === "new" ? "echo-request" : "echo-reply" }[field] : null;
  }
  return header === protocol || header === "th" ? { sport: SOURCE_PORT, dport: targetPort, flags: "syn" }[field] : null;
}

function valueOf(expression: Expression, packet: TestPacket): Value {
  const { meta, ct, payload, fib, concat, "&": masked } = compound(expression);
  if (meta) return metaValue(packet, meta.key);
  if (ct) return { state: packet.state, status: "", mark: 0 }[ct.key];
  if (payload?.protocol && payload.field) return headerValue(packet, payload.protocol, payload.field);
  if (fib?.result === "type" && fib.flags[0] === "daddr" && packet.direction === "in") return "local";
  if (concat) return concat.map((part) => valueOf(part, packet));
  if (!masked) return undefined;
  const value = valueOf(masked[0], packet);
  if (value === "syn") return JSON.stringify(masked[1]).includes('"syn"') ? value : 0;
  return value === 0 || value === null ? value : undefined;
}

function elementsOf(expression: Expression, sets: Sets): Expression[] | undefined {
  if (typeof expression === "string") return sets.get(expression);
  return Array.isArray(expression) ? expression : compound(expression).set;
}

function isAmong(value: Value, expression: Expression, sets: Sets): Match {
  if (value === undefined) return undefined;
  if (value === null) return false;
  const elements = elementsOf(expression, sets);
  if (elements) return anyOf(elements.map((element) => isAmong(value, element, sets)));
  if (typeof expression === "string") return nameMatches(String(value), expression, "*");
  if (typeof expression === "number") return value === expression;
  const { elem, prefix, range, concat } = compound(expression);
  if (elem) return isAmong(value, elem.val, sets);
  if (prefix) return inPrefix(value as IpAddress, `${prefix.addr}/${prefix.len}`);
  if (range) return allOf([compare(value, ">=", range[0]), compare(value, "<=", range[1])]);
  if (concat && Array.isArray(value)) return allOf(concat.map((part, i) => isAmong(value[i], part, sets)));
}

function compare(value: Value, operator: string, bound: Expression): Match {
  const [a, b] = [value, bound].map((side) => {
    const address = typeof side === "string" && parseIp(side);
    return address ? addressNumber(address) : typeof side === "number" ? side : undefined;
  });
  if (a === undefined || b === undefined) return undefined;
  return { "<": a < b, "<=": a <= b, ">": a > b, ">=": a >= b }[operator];
}

function verdictOf(statement: Statement): Verdict | undefined {
  const { jump, goto, xt } = statement;
  if (jump) return { chain: jump.target, returns: true };
  if (goto) return { chain: goto.target, returns: false };
  if ("reject" in statement || xt?.name === "REJECT") return "drop";
  return (["accept", "drop", "return"] as const).find((verdict) => verdict in statement);
}

/** Statements that only count, log or mark hold for every packet. */
function holds({ match, limit, xt }: Statement, packet: TestPacket, sets: Sets): Match {
  if (limit) return !limit.inv;
  if (xt !== undefined) return xt?.type === "target" || xt?.name === "comment" || undefined;
  if (!match) return true;
  const value = valueOf(match.left, packet);
  if (value === null) return false;
  if (match.op === "==" || match.op === "in") return isAmong(value, match.right, sets);
  return match.op === "!=" ? not(isAmong(value, match.right, sets)) : compare(value, match.op, match.right);
}

function ruleOf(statements: Statement[], sets: Sets): Rule {
  const verdict = statements.map(verdictOf).find(Boolean);
  const vmap = statements.find((statement) => statement.vmap)?.vmap;
  return (packet) => {
    const match = allOf(statements.map((statement) => holds(statement, packet, sets)));
    if (!vmap) return { match, verdict };
    const value = valueOf(vmap.key, packet);
    const choices = ((elementsOf(vmap.data, sets) ?? []) as [Expression, Statement][])
      .map(([key, then]) => ({ match: allOf([match, isAmong(value, key, sets)]), verdict: verdictOf(then) }));
    return choices.find(({ match }) => match) ??
      choices.find(({ match, verdict }) => match === undefined && verdict !== "drop") ?? { match: false };
  };
}

/** nft 1.0.6 prints a table's only flag as a wrong word, so any but the two other flags is taken for "dormant". */
function isDormant(flags: string | string[] = []): boolean {
  return [flags].flat().some((flag) => flag !== "owner" && flag !== "persist");
}

export function parseNftables(json: string): Table[] {
  const tables = new Map<string, Table & { sets: Sets }>();
  for (const { table, chain, rule, set, map } of JSON.parse(json).nftables as Entry[]) {
    if (table && !isDormant(table.flags)) {
      const { family, name } = table;
      tables.set(`${family} ${name}`, { program: "nft", family, name, chains: new Map(), ports: [], sets: new Map() });
    }
    const part = chain ?? rule ?? set ?? map;
    const owner = tables.get(`${part?.family} ${part?.table}`);
    if (!owner) continue;
    if (chain) {
      const { name, hook, policy } = chain;
      owner.chains.set(name, { name, hook, dropsByDefault: policy === "drop", rules: [] });
    }
    if (rule) owner.chains.get(rule.chain)?.rules.push(ruleOf(rule.expr, owner.sets));
    const named = set ?? map;
    if (named) owner.sets.set(`@${named.name}`, named.elem ?? []);
    const operands = named?.elem ?? rule?.expr.map(({ match, vmap }) => match?.right ?? vmap?.data) ?? [];
    for (const port of portsIn(JSON.stringify(operands).replace(/"[^"]*"/g, ""))) owner.ports.push(port);
  }
  return [...tables.values()];
}
