import type { ServiceName } from "../bus/declare.ts";
import type { Settings } from "../config/settings.ts";
import type { Context, Service } from "../runtime/context.ts";
import { createLog, writeLine } from "../runtime/log.ts";
import { printable } from "../runtime/printable.ts";
import { type Host, ServiceHost } from "./service_host.ts";
import { type Credential, StateDirectory } from "./state_directory.ts";
import { UserError } from "../runtime/user_error.ts";

export type { Host } from "./service_host.ts";

/** How long a service may take to stop. */
export const STOP_WITHIN = 3000;
const HEALTH_EVERY = 2000;

/**
 * Runs a service until SIGTERM or SIGINT. The arguments of the process are `STATE_DIR [CONFIGURATION [HEALTH_FILE]]`. With only the
 * first it is under `hipnet up`: it uses the settings that are stored there, and tells the supervisor on standard
 * output that it has `started`, is `ready`, has `reloaded`, or has `failed CAUSE`.
 *
 * The bus is connected after `create` has returned, so what `create` sends is lost; the hello that follows makes up
 * for it. A UserError that `create` throws, or that is left uncaught later, ends the process with that one line.
 */
export async function runService(
  name: ServiceName,
  create: (context: Context, host: Host) => Service | Promise<Service>,
): Promise<void> {
  const [stateDirectory, configuration, healthFile] = Deno.args as [string, string?, string?];
  const fail = (error: UserError): never => {
    if (configuration) writeLine(Deno.stderr, `hipnet: ${printable(error.message)}`);
    else writeLine(Deno.stdout, `failed ${printable(error.message)}`);
    Deno.exit(error.exitStatus);
  };
  try {
    const host = await createHost(name, new StateDirectory(stateDirectory), configuration);
    const uncaught = (event: Event, error: unknown): void => {
      if (error instanceof UserError) fail(error);
      event.preventDefault();
      host.fault(error);
    };
    addEventListener("error", (event) => uncaught(event, event.error));
    addEventListener("unhandledrejection", (event) => uncaught(event, event.reason));

    const { promise: signalled, resolve } = Promise.withResolvers<void>();
    Deno.addSignalListener("SIGTERM", resolve);
    Deno.addSignalListener("SIGINT", resolve);
    Deno.addSignalListener("SIGHUP", () => host.reload());
    host.start(await create(host, host));
    if (!configuration) writeLine(Deno.stdout, "started");
    if (healthFile) setInterval(() => host.healthy && Deno.writeTextFileSync(healthFile, "ready\n"), HEALTH_EVERY);

    await signalled;
    setTimeout(() => Deno.exit(0), STOP_WITHIN);
    await host.stop().catch((error) => host.log.debug("stopped without the bus", { cause: String(error) }));
    Deno.exit(0);
  } catch (error) {
    if (error instanceof UserError) fail(error);
    writeLine(Deno.stderr, `hipnet: ${name} failed to start: ${error instanceof Error ? error.stack : error}`);
    Deno.exit(1);
  }
}

async function createHost(name: ServiceName, state: StateDirectory, configuration?: string): Promise<ServiceHost> {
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
  const log = createLog(name, () => host.settings.log_level);
  const host: ServiceHost = new ServiceHost({
    name,
    stateDirectory: state.of(name),
    log,
    settings,
    readSettings,
    outdated: (current) => !configuration && JSON.stringify(current) !== JSON.stringify(stored()),
    credential: (): Credential => required(state.credential(name)),
    report: (news) => configuration ? log.info(`${name} ${news}`) : writeLine(Deno.stdout, news),
  });
  return host;
}

function required<Data>(file: { path: string; read(): Data | undefined }): Data {
  const data = file.read();
  if (data === undefined) throw new UserError(`${file.path} is missing; run "hipnet init" to make it`);
  return data;
}
