import assert from "node:assert/strict";
import { SupervisedProcess } from "../../cli/node/supervised_process.ts";
import { createLog } from "../../shared/runtime/log.ts";

Deno.test("a forwarder that is slow to start still has its time to clean up", async () => {
  const directory = Deno.makeTempDirSync();
  const script = `sleep 6; trap 'touch "$0/cleaned"; exit 0' TERM; echo started; while sleep 0.1; do :; done`;
  const launch = () => ({ confinement: ["setpriv"], command: ["sh", "-c", script, directory], env: {} });
  const events = { isAwaited: () => false, died: () => false };
  try {
    await new SupervisedProcess("forwarder", launch, createLog("up", () => "warn"), events).stop();
    assert.deepEqual([...Deno.readDirSync(directory)].map(({ name }) => name), ["cleaned"]);
  } finally {
    Deno.removeSync(directory, { recursive: true });
  }
});
