import { z } from "zod";
import { PARTITIONS } from "../bus/subjects.ts";
import type { Millis } from "./clock.ts";

/** A replica may act on its partitions for this long after it began a renewal that succeeded. */
export const LEASE: Millis = 2000;
/** Others take its partitions when they have seen no renewal for this long. No two clocks are ever compared. */
export const TAKE_OVER_AFTER: Millis = 2500;
/** Added to both for a replica that is alone, so that an idle host need seldom renew. */
export const LONE_EXTRA: Millis = 15_000;

/** The leases of all replicas are one value, changed by compare-and-swap, so that no partition has two owners. */
export const LeaseTable = z.object({
  /** Each replica's count of renewals. */
  renewals: z.record(z.string(), z.int()),
  /** The replica that was alone when it last renewed. */
  lone: z.string().nullable(),
  owners: z.array(z.string().nullable()).length(PARTITIONS),
});
export type LeaseTable = z.infer<typeof LeaseTable>;

export const EMPTY_TABLE: LeaseTable = { renewals: {}, lone: null, owners: Array(PARTITIONS).fill(null) };

export function partitionsOf({ owners }: LeaseTable, replica: string): number[] {
  return [...owners.keys()].filter((partition) => owners[partition] === replica);
}

/** Notices which replicas have stopped renewing. */
export class Liveness {
  #seen = new Map<string, { renewals: number; since: Millis }>();

  living(table: LeaseTable, now: Millis): string[] {
    this.#seen = new Map(
      Object.entries(table.renewals).map(([replica, renewals]) => {
        const before = this.#seen.get(replica);
        return [replica, before?.renewals === renewals ? before : { renewals, since: now }];
      }),
    );
    return [...this.#seen]
      .filter(([replica, { since }]) => now - since < TAKE_OVER_AFTER + (replica === table.lone ? LONE_EXTRA : 0))
      .map(([replica]) => replica);
  }
}

/** The table after `self` has renewed: the dead are gone, and it has moved towards an equal share. */
export function renewed(table: LeaseTable, self: string, living: readonly string[]): LeaseTable {
  const replicas = [...new Set([self, ...living])].sort();
  const owners = table.owners.map((owner) => owner !== null && replicas.includes(owner) ? owner : null);
  const share = Math.floor(PARTITIONS / replicas.length) +
    Number(replicas.indexOf(self) < PARTITIONS % replicas.length);
  let held = owners.filter((owner) => owner === self).length;
  for (const [partition, owner] of owners.entries()) {
    if (owner === self && held > share) [owners[partition], held] = [null, held - 1];
    if (owner === null && held < share) [owners[partition], held] = [self, held + 1];
  }
  const renewals = replicas.map((replica) => [replica, (table.renewals[replica] ?? 0) + Number(replica === self)]);
  const lone = replicas.length === 1 ? self : replicas.find((other) => other !== self && other === table.lone) ?? null;
  return { renewals: Object.fromEntries(renewals), lone, owners };
}

export function without(table: LeaseTable, self: string): LeaseTable {
  const { [self]: _, ...renewals } = table.renewals;
  return { ...table, renewals, owners: table.owners.map((owner) => owner === self ? null : owner) };
}
