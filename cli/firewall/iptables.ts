/** Reads what iptables-save and ip6tables-save print. */
import {
  allOf,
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

type Condition = (packet: TestPacket, values: string[]) => Match;

const listed = (list: string, word: string): boolean => list.toLowerCase().split(",").includes(word);

const inPorts = (list: string, port: number): boolean =>
  list.split(",").some((range) => {
    const [first, last = first] = range.split(":").map(Number);
    return first <= port && port <= last;
  });

const always: Condition = () => true;
const never: Condition = () => false;
const hasState: Condition = ({ state }, [list]) => listed(list, state);
const toPorts: Condition = ({ targetPort }, [list]) => inPorts(list, targetPort);
const fromPorts: Condition = (_, [list]) => inPorts(list, SOURCE_PORT);

const conditions: Record<string, Condition> = {
  "-i": (packet, [name]) => devicesOf(packet)[0] !== "" && nameMatches(devicesOf(packet)[0], name, "+"),
  "-o": (packet, [name]) => devicesOf(packet)[1] !== "" && nameMatches(devicesOf(packet)[1], name, "+"),
  "-s": ({ source }, [prefix]) => inPrefix(source, prefix),
  "-d": ({ target }, [prefix]) => inPrefix(target, prefix),
  "-p": ({ protocol }, [name]) => name === protocol,
  "-f": never,
  // A module decides through its options, which follow it.
  "-m": always,
  "--comment": always,
  "--limit": always,
  "--limit-burst": always,
  "--rt-type": never,
  "--state": hasState,
  "--ctstate": hasState,
  "--dport": toPorts,
  "--dports": toPorts,
  "--sport": fromPorts,
  "--sports": fromPorts,
  "--tcp-flags": (_, [mask, set]) => set === (listed(mask, "syn") ? "SYN" : "NONE"),
  "--icmpv6-type": ({ state }, [type]) => type === (state === "new" ? "128" : "129"),
  "--dst-type": ({ direction }, [list]) => listed(list, direction === "in" ? "local" : "unicast"),
  "--pkt-type": (_, [type]) => type === "unicast",
  "--mark": (_, [mark]) => parseInt(mark) === 0,
};

const verdicts: Record<string, Verdict> = { ACCEPT: "accept", DROP: "drop", REJECT: "drop", RETURN: "return" };

function parseRule(words: string[], table: Table): Rule {
  const options: { name: string; negated: boolean; values: string[] }[] = [];
  words.forEach((word, i) => {
    if (word.startsWith("-")) options.push({ name: word, negated: words[i - 1] === "!", values: [] });
    else if (word !== "!") options.at(-1)?.values.push(word);
  });
  // The options after the target are the target's own.
  const at = options.findIndex(({ name }) => name === "-j" || name === "-g");
  if (at < 0) return () => ({ match: false });
  const { name, values: [target] } = options[at];
  const verdict = table.chains.has(target) ? { chain: target, returns: name === "-j" } : verdicts[target];
  const tests = options.slice(0, at);
  table.ports.push(...tests.flatMap(({ name, values }) => name.startsWith("--dport") ? portsIn(values[0]) : []));
  return (packet) => ({
    verdict,
    match: allOf(tests.map(({ name, negated, values }) => {
      const match = conditions[name]?.(packet, values);
      return negated ? not(match) : match;
    })),
  });
}

/** `program` is the one that edits these tables, such as ip6tables-legacy. */
export function parseIptables(program: string, text: string): Table[] {
  const family = program.startsWith("ip6") ? "ip6" : "ip";
  const tables: Table[] = [];
  for (const line of text.split("\n")) {
    const [first = "", second, ...rest] = line.match(/"(?:\\.|[^"\\])*"|\S+/g) ?? [];
    const [name, table] = [first.slice(1), tables.at(-1)];
    if (first.startsWith("*")) tables.push({ program, family, name, chains: new Map(), ports: [] });
    else if (first === "-A") table?.chains.get(second)?.rules.push(parseRule(rest, table));
    else if (first.startsWith(":")) {
      const hook = second === "-" ? undefined : name.toLowerCase();
      table?.chains.set(name, { name, hook, dropsByDefault: second === "DROP", rules: [] });
    }
  }
  return tables;
}
