import { networkChaos } from "../sim/network/chaos.ts";

Deno.test("60 more seeds of joins, revocations, partitions and restarts converge", () => {
  for (let seed = 4; seed < 64; seed++) networkChaos(seed);
});
