import assert from "node:assert/strict";
import fc from "fast-check";
import { partitionOf, PARTITIONS } from "../../shared/bus/subjects.ts";
import { parseHit } from "../../shared/net/hit.ts";
import {
  EMPTY_TABLE,
  Liveness,
  LONE_EXTRA,
  partitionsOf,
  renewed,
  TAKE_OVER_AFTER,
} from "../../shared/runtime/lease_table.ts";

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

Deno.test("a replica is dead only after the observer itself has seen it stand still for long enough", () => {
  const liveness = new Liveness();
  const table = (a: number) => ({ ...EMPTY_TABLE, renewals: { a, b: 5 } });
  assert.deepEqual(liveness.living(table(1), 1e9), ["a", "b"]);
  assert.deepEqual(liveness.living(table(2), 1e9 + TAKE_OVER_AFTER - 1), ["a", "b"]);
  assert.deepEqual(liveness.living(table(2), 1e9 + TAKE_OVER_AFTER), ["a"]);
});

Deno.test("the long lease of a lone replica binds a newcomer until that replica has renewed", () => {
  const joined = renewed(renewed(EMPTY_TABLE, "a", []), "b", ["a"]);
  const liveness = new Liveness();
  liveness.living(joined, 0);
  assert.deepEqual(liveness.living(joined, TAKE_OVER_AFTER + LONE_EXTRA - 1), ["a"]);
  assert.deepEqual(liveness.living(joined, TAKE_OVER_AFTER + LONE_EXTRA), []);
  assert.equal(renewed(joined, "a", ["b"]).lone, null);
});

Deno.test("a HIT's partition is its low five bits", () => {
  const partitions = ["2001:22::ffe3", "2001:22:1::", "2001:22::1:1f"].map((text) => partitionOf(parseHit(text)!));
  assert.deepEqual(partitions, [3, 0, 31]);
});
