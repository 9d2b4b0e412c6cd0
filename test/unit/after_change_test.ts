import assert from "node:assert/strict";
import { afterChange } from "../../cli/node/after_change.ts";

Deno.test("a removed entry, a moved directory and one that cannot be watched all bring the action early", async () => {
  const root = Deno.makeTempDirSync();
  const watched = `${root}/watched`;
  Deno.mkdirSync(`${watched}/entry`, { recursive: true });
  const changes = [() => Deno.removeSync(`${watched}/entry`), () => Deno.renameSync(watched, `${root}/old`), () => {}];
  for (const change of changes) {
    const start = performance.now();
    await new Promise((resolve) => (afterChange([watched], 1, resolve), change()));
    assert.ok(performance.now() - start < 29_000, `${change} went unnoticed until the periodic look`);
  }
  Deno.removeSync(root, { recursive: true });
});
