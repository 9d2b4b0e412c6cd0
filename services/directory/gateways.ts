import type { Hit } from "../../shared/net/hit.ts";
import type { Gateway } from "../../shared/network/charter.ts";
import type { Seconds } from "../../shared/network/member.ts";
import { allowedOffers } from "../../shared/network/routes.ts";
import type { CharterOffice } from "./charter_office.ts";
import type { Records } from "./records.ts";

export type Offer = Pick<Gateway, "hit" | "subnets">;

/** Holds the charter's gateways to the policy and the records as they are now, with one member's new offer if given. */
export function reviewGateways(office: CharterOffice, records: Records, now: Seconds, offer?: Offer): void {
  const { policy, gateways: before } = office.charter;
  const offers = new Map<Hit, string[]>([...before, ...offer ? [offer] : []].map(({ hit, subnets }) => [hit, subnets]));
  const gateways = [...offers].flatMap(([hit, offered]) => {
    const record = records.find({ hit });
    const subnets = record ? allowedOffers(policy, record, offered) : [];
    return record && subnets.length > 0 ? [{ hit, name: record.name, groups: record.groups, subnets }] : [];
  });
  if (JSON.stringify(gateways) !== JSON.stringify(before)) office.publish({ gateways }, now, { isOptional: !!offer });
}
