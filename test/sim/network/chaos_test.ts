import { networkChaos } from "./chaos.ts";

Deno.test("joins, revocations, partitions and restarts converge, and no revoked host gets back in", () => {
  for (let seed = 1; seed <= 3; seed++) networkChaos(seed);
});
