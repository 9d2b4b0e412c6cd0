/** STATE_DIR BUS_PID: joins a node's bus as a service, and kills the server while the last flush waits for it. */
import { setTimeout as sleep } from "node:timers/promises";
import { createLog } from "../../shared/runtime/log.ts";
import { ServiceRuntime } from "../../shared/process/service_runtime.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";

const [state, bus] = [new StateDirectory(Deno.args[0]), Number(Deno.args[1])];
const settings = state.settings.read()!;
const ready = Promise.withResolvers();
const runtime = new ServiceRuntime({
  name: "resolver",
  stateDirectory: state.of("resolver"),
  log: createLog("resolver", () => "error"),
  settings,
  readSettings: () => settings,
  outdated: () => false,
  credential: () => state.credential("resolver").read()!,
  report: ready.resolve,
});
runtime.start({});
runtime.ready();
await ready.promise;

Deno.kill(bus, "SIGSTOP");
// As in a real service, a flush that fails is no reason to stay.
const stopped = runtime.stop().catch(() => {});
await sleep(100);
Deno.kill(bus, "SIGKILL");
await stopped;
console.log("stopped");
Deno.exit();
