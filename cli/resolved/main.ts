/** Keeps the registration for a resolver that runs without `hipnet up`, and ends with it. See `registerBeside`. */
import { setTimeout as sleep } from "node:timers/promises";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { createLog } from "../../shared/runtime/log.ts";
import { ResolvedRegistration } from "./registration.ts";

const [stateDirectory, resolverPid] = Deno.args;
const stored = new StateDirectory(stateDirectory).settings;
let settings = stored.read()!;
let ending = false;
for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => ending = true);
Deno.addSignalListener("SIGHUP", () => {});

const registration = new ResolvedRegistration(() => settings, createLog("resolver", () => settings.log_level));
while (!ending && Deno.ppid === Number(resolverPid)) {
  await sleep(500);
  settings = stored.read() ?? settings;
}
await registration.stop();
