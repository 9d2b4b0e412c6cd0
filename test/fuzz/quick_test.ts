import assert from "node:assert/strict";
import { runSession } from "./target.ts";
import { targets } from "./targets.ts";

for (const [name, target] of Object.entries(targets)) {
  Deno.test(`mutated inputs do no harm: ${name}`, () => {
    const length = Math.min(target.sessionLength, 1000);
    const accepted = runSession(target, 1, length) + runSession(target, 2, length);
    assert.ok(accepted > 0 && accepted < 2 * length, `${accepted} inputs got past the parser`);
  });
}
