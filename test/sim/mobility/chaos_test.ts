import { runChaos } from "./chaos.ts";

// test/slow runs a thousand seeds.
for (let seed = 1; seed <= 5; seed++) {
  Deno.test(`random moves, failures, rekeys and loss converge within credit, seed ${seed}`, () => runChaos(seed));
}
