/** A policy as its author writes it: the rules, the routes, and the tests that hold both to what was meant. */
import { stringify } from "smol-toml";
import { z } from "zod";
import { parseDocument } from "../../shared/config/load.ts";
import type { Problem } from "../../shared/config/problems.ts";
import { parsePortRule, Ports } from "../../shared/config/sections/forwarder.ts";
import { INTERNET } from "../../shared/config/sections/routing.ts";
import { parseIp } from "../../shared/net/ip.ts";
import { hostPrefix, overlaps } from "../../shared/net/prefix.ts";
import {
  allowsPort,
  isRouted,
  MemberSelector,
  mentions,
  Policy,
  portsOf,
  type Rule,
  rulesBetween,
  selects,
  type Subject,
  type Target,
  TargetSelector,
} from "../../shared/network/policy.ts";

const Test = z.strictObject({
  from: MemberSelector,
  to: z.preprocess((to) => {
    const address = typeof to === "string" && parseIp(to);
    return address ? hostPrefix(address) : to;
  }, TargetSelector),
  port: Ports.element,
  allowed: z.boolean(),
});
type Test = z.infer<typeof Test>;

const PolicyFile = z.strictObject({
  allow: Policy.shape.allow.default([]),
  routes: Policy.shape.routes.default([]),
  tests: z.array(Test).default([]),
});

/** The members that a selector takes in, and one that it would take in which is nothing else. */
function subjectsOf(selector: string, members: readonly Subject[]): Subject[] {
  const real = members.filter((member) => selects([selector], member));
  if (selector.startsWith("group:")) return [{ name: "", groups: [selector.slice("group:".length)] }, ...real];
  if (selector === "*") return [{ name: "", groups: [] }, ...real];
  return real.length > 0 ? real : [{ name: selector, groups: [] }];
}

/** The first rule that lets some port of the test through to some of its target. */
function ruleThatAllowsAny(policy: Policy, from: Subject, to: Target, port: string): Rule | undefined {
  const { protocol, first, last } = parsePortRule(port)!;
  const isSubnet = (selector: string): boolean => isRouted(selector) && selector !== INTERNET;
  const rules = typeof to !== "string" || to === INTERNET
    ? rulesBetween(policy, from, to)
    : policy.allow.filter((rule) => selects(rule.from, from) && rule.to.some((it) => isSubnet(it) && overlaps(it, to)));
  return rules.find((rule) => {
    const ports = portsOf([rule]);
    return ports === "everything" ||
      ports.some((range) => range.protocol === protocol && range.first <= last && first <= range.last);
  });
}

function failureOf(policy: Policy, test: Test, members: readonly Subject[]): string | undefined {
  const targets: Target[] = isRouted(test.to) ? [test.to] : subjectsOf(test.to, members);
  for (const from of subjectsOf(test.from, members)) {
    for (const to of targets) {
      const call = `${from.name || test.from} reach ${test.port} on ${typeof to !== "string" && to.name || test.to}`;
      if (test.allowed) {
        if (!allowsPort(rulesBetween(policy, from, to), parsePortRule(test.port)!)) return `no rule lets ${call}`;
        continue;
      }
      const rule = ruleThatAllowsAny(policy, from, to, test.port);
      if (rule) return `allow[${policy.allow.indexOf(rule)}] lets ${call}`;
    }
  }
}

/** One member for each set of them that the policy and its tests cannot tell apart. */
function representatives(file: z.infer<typeof PolicyFile>, members: readonly Subject[]): Subject[] {
  const named = new Set([...mentions(file), ...file.tests.flatMap(({ from, to }) => [from, to])]);
  const kindOf = ({ name, groups }: Subject): string => named.has(name) ? name : ` ${groups.toSorted()}`;
  return [...new Map(members.map((member) => [kindOf(member), member])).values()];
}

/** Runs the file's tests for these members. A fault is a UserError of the form `FILE:LINE: cause`. */
export function parsePolicy(
  text: string,
  path: string,
  members: readonly Subject[],
): { policy: Policy; tests: number } {
  const { tests, ...policy } = parseDocument(PolicyFile, text, path, function* (file): Iterable<Problem> {
    const subjects = representatives(file, members);
    for (const [i, test] of file.tests.entries()) {
      const failure = failureOf(file, test, subjects);
      if (failure) yield { path: ["tests", i], text: `this test fails: ${failure}` };
    }
  });
  return { policy, tests: tests.length };
}

export function formatPolicy({ allow, routes }: Policy): string {
  const text = stringify({ ...allow.length > 0 && { allow }, ...routes.length > 0 && { routes } });
  return text.trim() || "# There are no rules, so no member can reach another.";
}
