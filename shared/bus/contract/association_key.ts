import { z } from "zod";
import type { Hit } from "../../net/hit.ts";
import { HitSchema } from "../../net/path.ts";

/** A node may have several identities, so an association is named by both HITs. */
export const AssociationKey = z.object({ local: HitSchema, peer: HitSchema });
export type AssociationKey = z.infer<typeof AssociationKey>;

/** Names one base exchange. Messages about an association carry it, so that late ones about an earlier life are seen. */
export const ExchangeId = z.string().max(32);

/** Numbers an association's SA pairs on this host. The base exchange makes pair 0, and rekeying keeps the number. */
export const PairId = z.int().min(0);

export const MAX_PAIRS = 8;

export function associationId({ local, peer }: AssociationKey): string {
  return `${local} ${peer}`;
}

export const byPeer = ({ peer }: { peer: Hit }): Hit => peer;
