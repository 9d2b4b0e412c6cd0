import assert from "node:assert/strict";
import fc from "fast-check";
import { partitionOf, PARTITIONS } from "../../shared/bus/subjects.ts";
import { parseHit } from "../../shared/net/hit.ts";
import {
  EMPTY_TABLE,
  LEASE,
  Liveness,
  partitionsOf,
  renewed,
  TAKE_OVER_AFTER,
  TAKE_OVER_ENDED_AFTER,
} from "../../services/signaling/core/partitions/lease_table.ts";
import { claimReplicaName, hasEnded } from "../../services/signaling/core/partitions/replica_names.ts";

Deno.test("in whatever order replicas renew, none takes from a living one, and two rounds even the shares", () => {
  fc.assert(
    fc.property(fc.array(fc.constantFrom(..."abcdefg"), { minLength: 1 }), (turns) => {
      const replicas = [...new Set(turns)];
      let table = EMPTY_TABLE;
      for (const self of [...turns, ...replicas, ...replicas]) {
        const next = renewed(table, self, Object.keys(table.renewals));
        for (const other of replicas) {
          if (other !== self) assert.deepEqual(partitionsOf(next, other), partitionsOf(table, other));
        }
        table = next;
      }
      assert.ok(!table.owners.includes(null));
      for (const replica of replicas) {
        assert.ok(Math.abs(partitionsOf(table, replica).length - PARTITIONS / replicas.length) < 1);
      }
    }),
    { seed: 1 },
  );
});

Deno.test("a replica is dead once the observer has seen it stand still, sooner if its process has ended", () => {
  const liveness = new Liveness();
  const livingAt = (time: number) => {
    const table = { ...EMPTY_TABLE, renewals: { busy: time, stalled: 5, ended: 5 } };
    return liveness.living(table, 1e9 + time, (replica) => replica === "ended");
  };
  assert.deepEqual(livingAt(0), ["busy", "stalled", "ended"]);
  assert.deepEqual(livingAt(TAKE_OVER_ENDED_AFTER - 1), ["busy", "stalled", "ended"]);
  assert.deepEqual(livingAt(TAKE_OVER_ENDED_AFTER), ["busy", "stalled"]);
  assert.deepEqual(livingAt(LEASE), ["busy", "stalled"]);
  assert.deepEqual(livingAt(TAKE_OVER_AFTER), ["busy"]);
});

Deno.test("a replica's name is taken until its process has ended", () => {
  const directory = Deno.makeTempDirSync();
  const script = `import { claimReplicaName } from "${
    import.meta.resolve("../../services/signaling/core/partitions/replica_names.ts")
  }";
    console.log(claimReplicaName("${directory}"));`;
  const first = new TextDecoder().decode(
    new Deno.Command(Deno.execPath(), { args: ["eval", script] }).outputSync().stdout,
  ).trim();
  assert.ok(hasEnded(directory, first) && !hasEnded(directory, "0-1"));
  assert.equal(claimReplicaName(directory), first);
  assert.ok(!hasEnded(directory, first));
  assert.notEqual(claimReplicaName(directory), first);
  Deno.removeSync(directory, { recursive: true });
});

Deno.test("a HIT's partition is its low five bits", () => {
  const partitions = ["2001:22::ffe3", "2001:22:1::", "2001:22::1:1f"].map((text) => partitionOf(parseHit(text)!));
  assert.deepEqual(partitions, [3, 0, 31]);
});
