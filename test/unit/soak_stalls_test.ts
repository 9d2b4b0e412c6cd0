import assert from "node:assert/strict";
import { withPath } from "../soak/stalls.ts";

Deno.test("a stall counts by its longest stretch outside the outages", () => {
  const stall = { from: 10, to: 30 };
  const counted = (...spans) => withPath(stall, spans.map(([from, to]) => ({ from, to })));
  assert.deepEqual(
    [
      counted(),
      counted([0, 5], [40, 50]),
      counted([8, 15]),
      counted([25, 40]),
      counted([20, 22], [12, 21]),
      counted([0, 40]),
    ],
    [20, 20, 15, 15, 8, 0],
  );
});
