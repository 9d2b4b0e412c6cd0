import { z } from "zod";
import { PARTITIONS } from "../../../../shared/bus/subjects.ts";
import type { Millis } from "../../../../shared/runtime/clock.ts";

/**
 * A replica may act on its partitions for this long after it began a renewal that succeeded. It is long because a
 * replica that is only overloaded must keep them: moving its associations would add to the load.
 */
export const LEASE: Millis = 8000;
/** Others take its partitions when they have seen no renewal for this long. No two clocks are ever compared. */
export const TAKE_OVER_AFTER: Millis = 9000;
/** Or for this long, if its process is known to have ended. That leaves time for a restart to inherit them. */
export const TAKE_OVER_ENDED_AFTER: Millis = 2000;

/** The leases of all replicas are one value, changed by compare-and-swap, so that no partition has two owners. */
export const LeaseTable = z.object({
  /** Each replica's count of renewals. */
  renewals: z.record(z.string(), z.int()),
  owners: z.array(z.string().nullable()).length(PARTITIONS),
});
export type LeaseTable = z.infer<typeof LeaseTable>;

export const EMPTY_TABLE: LeaseTable = { renewals: {}, owners: Array(PARTITIONS).fill(null) };

export function partitionsOf({ owners }: LeaseTable, replica: string): number[] {
  return [...owners.keys()].filter((partition) => owners[partition] === replica);
}

/** Notices which replicas have stopped renewing. */
export class Liveness {
  #seen = new Map<string, { renewals: number; since: Millis }>();

  living(table: LeaseTable, now: Millis, hasEnded: (replica: string) => boolean): string[] {
    this.#seen = new Map(
      Object.entries(table.renewals).map(([replica, renewals]) => {
        const before = this.#seen.get(replica);
        return [replica, before?.renewals === renewals ? before : { renewals, since: now }];
      }),
    );
    const isAlive = (replica: string, silence: Millis): boolean =>
      silence < TAKE_OVER_ENDED_AFTER || (silence < TAKE_OVER_AFTER && !hasEnded(replica));
    return [...this.#seen].filter(([replica, { since }]) => isAlive(replica, now - since)).map(([replica]) => replica);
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
  return { renewals: Object.fromEntries(renewals), owners };
}

export function without(table: LeaseTable, self: string): LeaseTable {
  const { [self]: _, ...renewals } = table.renewals;
  return { renewals, owners: table.owners.map((owner) => owner === self ? null : owner) };
}
