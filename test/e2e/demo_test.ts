import assert from "node:assert/strict";
import { HIPNET, hostUsage, labTest } from "./lab/mod.ts";

labTest("the demo moves 100 MB through a move and a dead link, and leaves nothing behind", async (lab) => {
  const host = await lab.host("machine");
  const temporary = host.path("tmp");
  Deno.mkdirSync(temporary);
  const output = await host.run([HIPNET, "demo"], { env: { TMPDIR: temporary }, timeout: 180_000 });
  assert.match(
    output,
    /Joined home.*Alice moves from .*silently drops.*100 MB arrived .* same SHA-256.*go unanswered/s,
  );
  assert.deepEqual([...Deno.readDirSync(temporary)], []);
  assert.deepEqual(hostUsage(host), []);
});
