/**
 * STATE_DIR SERVICE HEALTH_FILE COMMAND...: what `hipnet service --on-demand` turns into. It runs the command while the
 * settings in force want that service, and meanwhile counts as healthy. It ends if the service does so unasked.
 */
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { type ServiceName, wantedServices } from "../../shared/runtime/services.ts";

const LOOK_EVERY = 500;

const [stateDirectory, name, healthFile, program, ...args] = Deno.args;
const stored = new StateDirectory(stateDirectory).settings;
let child: Deno.ChildProcess | undefined;
let ending = false;

function isWanted(): boolean {
  try {
    return wantedServices(stored.read()!).includes(name as ServiceName);
  } catch {
    // The file has been removed or damaged, which is no reason for a change.
    return child !== undefined;
  }
}

function start(): void {
  const started = child = new Deno.Command(program, { args, stdin: "null" }).spawn();
  started.status.then(({ code }) => child === started && Deno.exit(code));
}

async function stop(): Promise<void> {
  const stopping = child;
  child = undefined;
  stopping?.kill("SIGTERM");
  await stopping?.status;
}

for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => ending = true);
Deno.addSignalListener("SIGHUP", () => child?.kill("SIGHUP"));

while (!ending) {
  if (!isWanted()) await stop();
  else if (!child) start();
  if (!child && healthFile) Deno.writeTextFileSync(healthFile, "not wanted\n");
  await new Promise((resolve) => setTimeout(resolve, LOOK_EVERY));
}
await stop();
