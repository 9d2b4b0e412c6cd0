import type { Settings } from "../../shared/config/settings.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { type ServiceName, services } from "../../shared/runtime/services.ts";
import { storeOptions } from "./bus_store.ts";
import { compileCacheOf, isCompiled } from "./compile_cache.ts";
import { ALLOCATOR_SETTINGS, compileFirst, denoRun, mainOf, programOf } from "./deno_command.ts";
import { denoPermissions, type Standalone } from "./deno_permissions.ts";
import { type FileAccessPlan, planFileAccess } from "./file_access.ts";
import { codeToRun } from "./installation.ts";
import { dirname, ROOT } from "./paths.ts";
import {
  canSwitchUser,
  confined,
  findProgram,
  isOpenToAll,
  othersMay,
  type ProcessName,
  userOf,
} from "./privileges.ts";

/**
 * While a Go program does anything, as nats-server does twice a second, its runtime looks on every 20 µs. This lets the
 * kernel stretch its sleeps by up to 1 ms. A message still wakes it at once.
 */
const WITH_TIMER_SLACK = ["sh", "-c", '{ echo 1000000 >/proc/self/timerslack_ns; } 2>/dev/null; exec "$@"', "sh"];

export interface Launch extends Pick<FileAccessPlan, "warning"> {
  /** The words that set the process's mounts, user and capabilities. They end in `setpriv`'s options. */
  readonly confinement: string[];
  readonly command: string[];
  readonly env: Record<string, string>;
}

export function launchOf(name: ProcessName, settings: Settings, standalone?: Standalone): Launch {
  return name === "bus"
    ? launchOfBus(new StateDirectory(settings.state_dir))
    : launchOfService(name, settings, standalone);
}

function launchOfBus(state: StateDirectory): Launch {
  const server = findProgram("nats-server", "nats-server");
  const { view, capabilities, warning } = planFileAccess("bus", { paths: [state.path, server] });
  return {
    confinement: [...view, ...confined(userOf("bus"), ["net_bind_service", ...capabilities])],
    command: [...WITH_TIMER_SLACK, server, "--config", state.serverConfiguration, ...storeOptions(state)],
    // One thread carries all that a node says, and spares each message the waking of a second.
    env: { GOMAXPROCS: Deno.env.get("GOMAXPROCS") ?? "1" },
    warning,
  };
}

/**
 * The file is replaced when it is edited, so a service needs its whole directory. One that is closed stays closed, and
 * the service follows the stored settings, which `hipnet reload` keeps up to date.
 */
function mayFollow(configuration: string): boolean {
  return !canSwitchUser() || (othersMay(configuration, 4) && othersMay(dirname(configuration), 1));
}

function launchOfService(name: ServiceName, settings: Settings, standalone?: Standalone): Launch {
  const traits = services[name];
  const state = new StateDirectory(settings.state_dir);
  const secrets = traits.keys ? [...traits.keys(settings), ...traits.writes?.(settings) ?? []] : [];
  const readsAnything = secrets.some((path) => !isOpenToAll(path, 4));
  if (standalone && !readsAnything && !mayFollow(standalone.configuration)) {
    standalone = { ...standalone, configuration: "" };
  }
  const cache = compileCacheOf(name, state);
  const code = codeToRun();
  const { view, capabilities, warning } = planFileAccess(name, {
    paths: [state.path, ...standalone?.configuration ? [dirname(standalone.configuration)] : []],
    readsAnything,
    closedCode: code.closed ? ROOT : undefined,
    tun: traits.ownsDevice,
  });
  const openKey = traits.keys?.(settings).find((path) => othersMay(path, 4));
  const main = mainOf(code, programOf(name));
  return {
    confinement: [...view, ...confined(userOf(name), [...traits.capabilities ?? [], ...capabilities])],
    command: [
      ...code.bundled || isCompiled(cache, main) ? [] : compileFirst(code, main),
      ...denoRun(code, traits.v8),
      ...denoPermissions(name, settings, standalone),
      main,
      state.path,
      ...standalone ? [standalone.configuration] : [],
      ...standalone?.healthFile ? [standalone.healthFile] : [],
    ],
    env: { ...ALLOCATOR_SETTINGS, DENO_DIR: cache, DENO_NO_UPDATE_CHECK: "1" },
    warning: openKey
      ? `the mode of ${openKey} lets others read the host key; run "chmod 600" on it`
      : warning ?? code.warning,
  };
}
