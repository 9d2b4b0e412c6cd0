import { type PolicyRule, RouteTable, type Routing } from "./routing.ts";

/** Of the last of a series of hipnet's policy rules, unless another program's rule comes earlier. */
const RULE_PRIORITY = 200;

export type RuleStep = Omit<PolicyRule, "family" | "priority" | "goto"> & {
  /** Goes on at the series' last step. */
  readonly skips?: true;
};

/**
 * Numbers a series of rules so that it comes ahead of every other program's. The rules of one step share a priority,
 * and all get the selectors in `common`.
 */
export function inFront(
  family: 4 | 6,
  series: readonly (readonly RuleStep[])[],
  { rules }: Routing,
  common: RuleStep = {},
): PolicyRule[] {
  const others = rules.filter((rule) => !rule.isOwn && rule.family === family);
  const localComesFirst = others.some(({ priority, table }) => priority === 0 && table === RouteTable.LOCAL);
  // Hosts with VRFs move the rule for local addresses to the end, where packets for this host would never reach it.
  const steps = localComesFirst ? series : [[{ table: RouteTable.LOCAL }], ...series];
  const last = others.reduce((last, { priority }) => priority > 0 ? Math.min(last, priority - 1) : last, RULE_PRIORITY);
  const first = Math.max(0, last - steps.length + 1);
  return steps.flatMap((step: readonly RuleStep[], i) =>
    step.map(({ skips, ...rule }) => (
      { family, ...common, priority: first + i, ...rule, ...skips && { goto: first + steps.length - 1 } }
    ))
  );
}
