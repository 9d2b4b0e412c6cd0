import type { MemberRights, Proven } from "../../../shared/bus/contract/member_rights.ts";
import { portsOf, rulesBetween } from "../../../shared/network/policy.ts";
import type { NetworkState } from "./network_state.ts";

/**
 * What a peer with these certificates may reach here, by the charters and the time as they are now. Each network's
 * policy is asked only about the names and groups that the two hosts have in that network.
 */
export function rightsOf(state: NetworkState, shown: readonly Proven[]): MemberRights {
  const valid = shown.flatMap((proven) => {
    const membership = state.get(proven.network);
    const member = membership?.judge(proven);
    const counts = membership && typeof member === "object" && membership.judge(membership.self) !== "revoked";
    return counts ? [{ member, rules: rulesBetween(membership.charter.policy, member, membership.self) }] : [];
  });
  return { ports: portsOf(valid.flatMap(({ rules }) => rules)), memberships: valid.map(({ member }) => member) };
}
