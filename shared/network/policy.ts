/** Who may reach what in a network. What no rule allows is refused, and answers always pass. */
import { z } from "zod";
import { parsePortRule, type PortRule, Ports } from "../config/sections/forwarder.ts";
import { INTERNET } from "../config/sections/routing.ts";
import { covers, parsePrefix } from "../net/prefix.ts";
import { type Member, Name } from "./member.ts";

export const MAX_RULES = 10_000;
const MAX_SELECTORS = 1000;

export const EVERY_MEMBER = "*";
const GROUP = "group:";

/** What the policy looks at in a member. */
export type Subject = Pick<Member, "name" | "groups">;

const isSubnet = (selector: string): boolean => selector.includes("/");

/** It stands for addresses behind a gateway, and not for members. */
export const isRouted = (selector: string): boolean => selector === INTERNET || isSubnet(selector);

function problemOfMembers(text: string): string | undefined {
  if (text === EVERY_MEMBER || (text !== INTERNET && Name.safeParse(text.replace(/^group:/, "")).success)) return;
  return `${JSON.stringify(text)} is not "*", a member's name or "group:NAME"`;
}

function problemOfSubnet(text: string): string | undefined {
  const prefix = text === INTERNET ? text : parsePrefix(text);
  if (typeof prefix !== "string") return prefix.problem;
  if (prefix !== text) return `${JSON.stringify(text)} is not in its shortest form; write "${prefix}"`;
}

function selector(problemOf: (text: string) => string | undefined): z.ZodString {
  return z.string().trim().toLowerCase().superRefine((text, context) => {
    const problem = problemOf(text);
    if (problem) context.addIssue(problem);
  });
}

export const MemberSelector = selector(problemOfMembers);
export const SubnetSelector = selector(problemOfSubnet);
export const TargetSelector = selector((text) =>
  (isRouted(text) || /^[\d.]+\.\d+$/.test(text) ? problemOfSubnet : problemOfMembers)(text)
);

const some = (item: z.ZodString): z.ZodArray<z.ZodString> => z.array(item).min(1).max(MAX_SELECTORS);

/** Without `ports` it allows everything. */
export const Rule = z.strictObject({ from: some(MemberSelector), to: some(TargetSelector), ports: Ports.optional() });
export type Rule = z.infer<typeof Rule>;

/** `via` names the members that may be the subnet's gateway, if they offer it. */
export const Route = z.strictObject({ subnet: SubnetSelector, via: some(MemberSelector) });
export type Route = z.infer<typeof Route>;

export const Policy = z.object({ allow: z.array(Rule).max(MAX_RULES), routes: z.array(Route).max(MAX_RULES) });
export type Policy = z.infer<typeof Policy>;

/** That of a new network. */
export const OPEN_POLICY: Policy = { allow: [{ from: [EVERY_MEMBER], to: [EVERY_MEMBER] }], routes: [] };

/** Every selector that takes in this member. */
export function selectorsOf({ name, groups }: Subject): string[] {
  return [EVERY_MEMBER, ...isRouted(name) ? [] : [name], ...groups.map((group) => GROUP + group)];
}

/** One of the selectors takes in the member. */
export function selects(selectors: readonly string[], { name, groups }: Subject): boolean {
  return selectors.some((each) =>
    each.startsWith(GROUP)
      ? groups.includes(each.slice(GROUP.length))
      : each === EVERY_MEMBER || (each === name && !isRouted(each))
  );
}

/** A member, "internet" or a subnet. */
export type Target = Subject | string;

function leadsTo({ to }: Rule, target: Target): boolean {
  if (typeof target !== "string") return selects(to, target);
  return to.some((each) => each === target || (isSubnet(each) && isSubnet(target) && covers(each, target)));
}

/** The rules that let `from` reach something on `to`. */
export function rulesBetween({ allow }: Policy, from: Subject, to: Target): Rule[] {
  return allow.filter((rule) => rule.ports?.length !== 0 && selects(rule.from, from) && leadsTo(rule, to));
}

/** What the rules allow together, with overlapping ranges joined, so that a packet meets few however many they are. */
export function portsOf(rules: readonly Rule[]): PortRule[] | "everything" {
  if (rules.some(({ ports }) => !ports)) return "everything";
  const ranges = rules.flatMap(({ ports }) => ports!.map((text) => parsePortRule(text)!))
    .sort((a, b) => a.protocol.localeCompare(b.protocol) || a.first - b.first);
  const joined: PortRule[] = [];
  for (const range of ranges) {
    const last = joined.at(-1);
    if (last?.protocol !== range.protocol || range.first > last.last + 1) joined.push(range);
    else joined[joined.length - 1] = { ...last, last: Math.max(last.last, range.last) };
  }
  return joined;
}

/** The rules allow every port of `wanted`. */
export function allowsPort(rules: readonly Rule[], wanted: PortRule): boolean {
  const ports = portsOf(rules);
  return ports === "everything" ||
    ports.some(({ protocol, first, last }) =>
      protocol === wanted.protocol && first <= wanted.first && wanted.last <= last
    );
}

/** A test for those whom `member` may call, or be called by. */
export function partnersOf({ allow }: Policy, member: Subject): (other: Subject) => boolean {
  const selectors = new Set(
    allow.filter(({ ports }) => ports?.length !== 0)
      .flatMap(({ from, to }) => [...selects(from, member) ? to : [], ...selects(to, member) ? from : []]),
  );
  return (other) => selectorsOf(other).some((each) => selectors.has(each));
}

/** The selectors that name one member or one group, each once. */
export function mentions({ allow, routes }: Policy): Set<string> {
  const all = [...allow.flatMap(({ from, to }) => [...from, ...to]), ...routes.flatMap(({ via }) => via)];
  return new Set(all.filter((each) => each !== EVERY_MEMBER && !isRouted(each)));
}
