import type { MemberRights, Proven } from "../../../shared/bus/contract/member_rights.ts";
import { portsOf, rulesBetween } from "../../../shared/network/policy.ts";
import { reachable, subnetsOf } from "../../../shared/network/routes.ts";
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
    return counts ? [{ member, charter: membership.charter, self: membership.self }] : [];
  });
  const routed = valid.flatMap(({ member, charter, self }) =>
    reachable(charter.policy, member, subnetsOf(charter, self.hit))
  );
  const gatewayFor = valid.flatMap(({ member, charter }) => subnetsOf(charter, member.hit));
  return {
    ports: portsOf(valid.flatMap(({ member, charter, self }) => rulesBetween(charter.policy, member, self))),
    ...routed.length > 0 && { routed },
    ...gatewayFor.length > 0 && { gatewayFor },
    memberships: valid.map(({ member }) => member),
  };
}
