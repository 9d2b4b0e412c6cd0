/** Which rules of a network's policy let a call in. Rules are counted from 1, in the order of "hipnet policy". */
import type { NetworkStatus } from "../../shared/bus/contract/network.ts";
import { parsePortRule } from "../../shared/config/sections/forwarder.ts";
import { allowsPort, type Rule, rulesBetween, selects, type Subject } from "../../shared/network/policy.ts";

const MAX_RULES_NAMED = 4;
const MAX_ITEMS = 6;

type Network = Pick<NetworkStatus, "name" | "member" | "charter">;

export interface Verdict {
  readonly allowed: boolean;
  /** Without a rule it reads "cause; fix". */
  readonly text: string;
}

function some(items: readonly string[], most: number, separator = ", "): string {
  return [...items.slice(0, most), ...items.length > most ? [`and ${items.length - most} more`] : []].join(separator);
}

function nameRules({ charter }: Network, rules: readonly Rule[]): string {
  const numbers = new Map(charter.policy.allow.map((rule, i) => [rule, i + 1]));
  const named = rules.map((rule) => {
    const [from, to, ports] = [rule.from, rule.to, rule.ports ?? ["every port"]].map((list) => some(list, MAX_ITEMS));
    return `rule ${numbers.get(rule)} (from ${from} to ${to}: ${ports})`;
  });
  return some(named, MAX_RULES_NAMED);
}

export function howToAllow({ charter }: Network, from: Subject, to: Subject, ports: readonly string[]): string {
  const lists = { from: [from.name], to: [to.name], ...ports.length > 0 && { ports } };
  const rule = Object.entries(lists).map(([key, list]) => `${key} = ${JSON.stringify(list)}`).join(", ");
  return `on ${charter.hubs[0].name}, run "hipnet policy > policy.toml", add an [[allow]] with ${rule}, ` +
    'and run "hipnet policy policy.toml"';
}

/** Whether `from` may call `to`: on `port`, which is a rule like "tcp/22", or else on any. */
export function judgeCall(network: Network, from: Subject, to: Subject, port?: string): Verdict {
  const wanted = port === undefined ? undefined : parsePortRule(port)!;
  const between = rulesBetween(network.charter.policy, from, to);
  const allowed = wanted ? allowsPort(between, wanted) : between.length > 0;
  const [caller, callee] = [from, to].map(({ name }) => name === network.member.name ? "this host" : name);
  const call = port ? `${caller} reach ${port} on ${callee}` : `${caller} call ${callee}`;
  if (!allowed) {
    const fix = howToAllow(network, from, to, port ? [port] : []);
    return { allowed, text: `no rule of ${network.name}'s policy lets ${call}; ${fix}` };
  }
  // A range of ports may take several rules together.
  const whole = between.filter((rule) => !wanted || allowsPort([rule], wanted));
  const rules = nameRules(network, whole.length > 0 ? whole : between);
  return { allowed, text: `${network.name}'s policy lets ${call} by ${rules}` };
}

/** What the policy lets others do here, and this host elsewhere. */
export function summarisePolicy(network: Network): [incoming: string, outgoing: string] {
  const { name, member, charter: { policy } } = network;
  const say = (end: "from" | "to", what: string): string => {
    const rules = policy.allow.filter((rule) => rule.ports?.length !== 0 && selects(rule[end], member));
    return rules.length > 0
      ? `${name}'s policy lets ${what} by ${nameRules(network, rules)}`
      : `no rule of ${name}'s policy lets ${what}`;
  };
  return [say("to", "members call this host"), say("from", "this host call others")];
}
