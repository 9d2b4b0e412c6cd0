/** What a network's policy and its gateways mean for one member's routing. A subnet here may also be "internet". */
import { INTERNET } from "../config/sections/routing.ts";
import type { Hit } from "../net/hit.ts";
import { covers } from "../net/prefix.ts";
import { type Charter, type Gateway, MAX_GATEWAY_SUBNETS } from "./charter.ts";
import { isRouted, type Policy, portsOf, type Rule, selects, type Subject } from "./policy.ts";

const holds = (outer: string, inner: string): boolean =>
  outer === inner || (outer !== INTERNET && inner !== INTERNET && covers(outer, inner));

/** The subnets that lie in both lists. */
function common(some: readonly string[], others: readonly string[]): string[] {
  const within = (inner: readonly string[], outer: readonly string[]): string[] =>
    inner.filter((subnet) => outer.some((each) => holds(each, subnet)));
  return [...new Set([...within(some, others), ...within(others, some)])].sort();
}

/** The part of a member's offers for which the policy lets it be a gateway. */
export function allowedOffers({ routes }: Policy, member: Subject, offers: readonly string[]): string[] {
  const allowed = routes.filter(({ via }) => selects(via, member)).map(({ subnet }) => subnet);
  return common(offers, allowed).slice(0, MAX_GATEWAY_SUBNETS);
}

export function subnetsOf({ gateways }: Charter, hit: Hit): string[] {
  return gateways.find((gateway) => gateway.hit === hit)?.subnets ?? [];
}

/** The rules that let a member reach addresses behind gateways, with only those targets. */
function routedRules({ allow }: Policy, from: Subject): Rule[] {
  return allow.filter((rule) => rule.ports?.length !== 0 && rule.to.some(isRouted) && selects(rule.from, from))
    .map((rule) => ({ ...rule, to: rule.to.filter(isRouted) }));
}

/** What `from` may reach in these subnets. Each entry has the ports of all rules that cover it, wider ones included. */
export function reachable(
  policy: Policy,
  from: Subject,
  subnets: readonly string[],
): { subnet: string; ports: ReturnType<typeof portsOf> }[] {
  const rules = subnets.length > 0 ? routedRules(policy, from) : [];
  return common(rules.flatMap(({ to }) => to), subnets).map((subnet) => ({
    subnet,
    ports: portsOf(rules.filter(({ to }) => to.some((each) => holds(each, subnet)))),
  }));
}

/**
 * The routes that a member gets: to what it may reach and, if it is a gateway, back to the subnets of those that may
 * reach its own. Each has the gateways in the order in which they first offered.
 */
export function routesOf(charter: Charter, member: Subject & { hit: Hit }): { subnet: string; gateways: Hit[] }[] {
  const { policy, gateways } = charter;
  const others = gateways.filter(({ hit }) => hit !== member.hit);
  const own = subnetsOf(charter, member.hit).filter((subnet) => subnet !== INTERNET);
  const targets = routedRules(policy, member).flatMap(({ to }) => to);
  const through = (gateway: Gateway): string[] => [
    ...common(targets, gateway.subnets),
    ...reachable(policy, gateway, own).length > 0 ? gateway.subnets.filter((subnet) => subnet !== INTERNET) : [],
  ];
  return [...new Set(others.flatMap(through))].map((subnet) => ({
    subnet,
    gateways: others.filter(({ subnets }) => subnets.some((each) => holds(each, subnet))).map(({ hit }) => hit),
  }));
}
