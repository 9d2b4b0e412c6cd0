import type { ServiceName } from "../bus/declare.ts";
import type { Settings } from "../config/settings.ts";
import type { Context, Service } from "../runtime/context.ts";
import { createLog, type Log, writeLine } from "../runtime/log.ts";
import { printable } from "../runtime/printable.ts";
import type { CreatePartitioning, Runtime } from "./runtime.ts";
import { ServiceRuntime } from "./service_runtime.ts";
import { StateDirectory } from "./state_directory.ts";
import type { StateFile } from "./state_file.ts";
import { onSupervisorDeath } from "./supervisor_death.ts";
import { causeOf, UserError } from "../runtime/user_error.ts";

/** How long a service may take to stop. */
export const STOP_WITHIN = 3000;
const HEALTH_EVERY = 2000;

/**
 * Runs a service until SIGTERM, SIGINT or the death of its supervisor. The arguments of the process are
 * `STATE_DIR [CONFIGURATION [HEALTH_FILE]]`. With only the first it is under `hipnet up`: it uses the settings that are
 * stored there, and tells the supervisor on standard output that it has `started`, is `ready`, has `reloaded`, or has
 * `failed CAUSE`. An empty CONFIGURATION means the stored settings too.
 *
 * The bus is connected after `create` has returned, so what `create` sends is lost; the hello that follows makes up
 * for it. A UserError that `create` throws, or that is left uncaught later, ends the process with that one line.
 */
export async function runService(
  name: ServiceName,
  create: (context: Context, runtime: Runtime) => Service | Promise<Service>,
  partitioning?: CreatePartitioning,
): Promise<void> {
  const [stateDirectory, configuration, healthFile] = Deno.args as [string, string?, string?];
  const fail = (error: UserError): never => {
    if (configuration !== undefined) writeLine(Deno.stderr, `hipnet: ${printable(error.message)}`);
    else writeLine(Deno.stdout, `failed ${printable(error.message)}`);
    Deno.exit(error.exitStatus);
  };
  try {
    const runtime = await createRuntime(name, new StateDirectory(stateDirectory), configuration, partitioning);
    const uncaught = (event: Event, error: unknown): void => {
      if (error instanceof UserError) fail(error);
      event.preventDefault();
      runtime.fault(error);
    };
    addEventListener("error", (event) => uncaught(event, event.error));
    addEventListener("unhandledrejection", (event) => uncaught(event, event.reason));

    const { promise: signalled, resolve } = Promise.withResolvers<void>();
    Deno.addSignalListener("SIGTERM", resolve);
    Deno.addSignalListener("SIGINT", resolve);
    onSupervisorDeath(resolve);
    Deno.addSignalListener("SIGHUP", () => runtime.reload());
    runtime.start(await create(runtime, runtime));
    if (configuration === undefined) writeLine(Deno.stdout, "started");
    if (healthFile) setInterval(() => runtime.healthy && touch(healthFile, runtime.log), HEALTH_EVERY);

    await signalled;
    setTimeout(() => Deno.exit(0), STOP_WITHIN);
    await runtime.stop().catch((error) => runtime.log.debug("stopped without the bus", { cause: String(error) }));
    Deno.exit(0);
  } catch (error) {
    if (error instanceof UserError) fail(error);
    writeLine(Deno.stderr, `hipnet: ${name} failed to start: ${error instanceof Error ? error.stack : error}`);
    Deno.exit(1);
  }
}

async function createRuntime(
  name: ServiceName,
  state: StateDirectory,
  configuration?: string,
  partitioning?: CreatePartitioning,
): Promise<ServiceRuntime> {
  const stored = (): Settings => required(state.settings);
  const load = configuration ? (await import("../config/load.ts")).loadSettings : undefined;
  const readSettings = configuration && load ? () => load(configuration) : stored;
  let settings: Settings;
  try {
    settings = readSettings();
  } catch {
    // `hipnet service` has reported the fault in the file, and has made sure of the last good settings.
    settings = stored();
  }
  let credential = required(state.credential(name));
  const log = createLog(name, () => runtime.settings.log_level);
  const runtime: ServiceRuntime = new ServiceRuntime({
    name,
    stateDirectory: state.of(name),
    log,
    settings,
    partitioning,
    readSettings,
    outdated: (current) =>
      !configuration && JSON.stringify(current) !== JSON.stringify(readOr(state.settings, current)),
    credential: () => credential = readOr(state.credential(name), credential),
    report: (news) => configuration !== undefined ? log.info(`${name} ${news}`) : writeLine(Deno.stdout, news),
  });
  return runtime;
}

function required<Data>(file: StateFile<Data>): Data {
  const data = file.read();
  if (data === undefined) throw new UserError(`${file.path} is missing; run "hipnet init" to make it`);
  return data;
}

/** A running service goes on with what it has, if the file has been removed or damaged. */
function readOr<Data>(file: StateFile<Data>, last: Data): Data {
  try {
    return file.read() ?? last;
  } catch {
    return last;
  }
}

function touch(healthFile: string, log: Log): void {
  try {
    Deno.writeTextFileSync(healthFile, "ready\n");
  } catch (error) {
    log.warn(`cannot write the health file ${healthFile}`, { cause: causeOf(error) });
  }
}
