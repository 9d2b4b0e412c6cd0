import assert from "node:assert/strict";
import { minutes, seconds } from "../../shared/runtime/clock.ts";
import { SimulatedSoak } from "../sim/mobility/soak.ts";
import { LONGEST_STALL } from "../soak/stalls.ts";

const pairs = [["random", "random"], ["port-preserving", "random"], ["random", "public"]] as const;

for (const places of pairs) {
  Deno.test(`the soak's troubles stall nothing for over 10 s between ${places.join(" and ")}`, () => {
    for (let seed = 1; seed <= 3; seed++) {
      const soak = new SimulatedSoak(seed, places);
      const stalls = soak.run(minutes(1), seconds(2.5)).filter(({ withPath }) => withPath > LONGEST_STALL);
      assert.deepEqual(stalls, [], `seed ${seed}: ${JSON.stringify(stalls)}\n${soak.diary.join("\n")}`);
    }
  });
}
