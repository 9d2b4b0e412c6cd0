import { runChaos } from "../sim/mobility/chaos.ts";

const [RUNS, PER_TEST] = [1000, 50];

for (let first = 1; first <= RUNS; first += PER_TEST) {
  Deno.test(`random moves, failures, rekeys and loss converge within credit, seeds ${first} to ${first + PER_TEST - 1}`, () => {
    for (let seed = first; seed < first + PER_TEST; seed++) runChaos(seed);
  });
}
