import type { ServiceName } from "../../shared/bus/declare.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { compileCacheOf, isCompiled } from "./compile_cache.ts";
import {
  canGiveFiles,
  canSwitchUser,
  type Capability,
  confined,
  findProgram,
  hasCapability,
  isOpenToAll,
  type ProcessName,
  userIds,
} from "./privileges.ts";

function pathOf(url: string): string {
  return decodeURIComponent(new URL(url).pathname);
}

export const ROOT: string = pathOf(import.meta.resolve("../..")).slice(0, -1);

/** How a service runs when it is not under `hipnet up`. */
export interface Standalone {
  /** It follows this file, and not the stored settings. */
  readonly configuration: string;
  /** It touches this file every few seconds while it is ready and on the bus. */
  readonly healthFile?: string;
}

/** What one service may do, beyond talking to the bus and using its own part of the state directory. */
interface Needs {
  /** The settings that it reads only when it starts. */
  readonly atStart: Record<string, unknown>;
  readonly capabilities?: Capability[];
  /** A sandbox means nothing to code that calls libc. */
  readonly ffi?: true;
  readonly anyNetwork?: true;
  readonly read?: string[];
  readonly write?: string[];
  readonly run?: string[];
  readonly asRoot?: boolean;
  readonly youngMegabytes?: number;
}

function keyFiles({ key, identities }: Settings): string[] {
  return [key, ...identities.flatMap(({ key }) => key ?? [])];
}

const DENO_CONFIG = `${ROOT}/deno.json`;

/** Takes the main module, Deno's configuration, and then Deno's own command line. */
const COMPILE_FIRST = 'config=$1; shift; "$1" cache --quiet --config "$config" "$0" >&2; exec "$@"';

/**
 * Deno's command line up to the permissions. A small young generation saves each process several megabytes.
 * `shedMemory` does the memory reducer's work at the start, so that its pauses do not come later.
 */
export function denoRun(youngMegabytes = 1): string[] {
  const v8 = `--v8-flags=--max-semi-space-size=${youngMegabytes},--expose-gc,--no-memory-reducer`;
  return [Deno.execPath(), "run", "--quiet", "--no-prompt", "--unstable-net", v8, "--config", DENO_CONFIG];
}

/**
 * Left to itself, glibc keeps freed memory in ever larger pieces, and clears a large block by touching all its pages.
 */
const ALLOCATOR = { MALLOC_TRIM_THRESHOLD_: "65536", MALLOC_TOP_PAD_: "0" };

const RESOLVED = "/run/systemd/resolve";

const needs: Record<ServiceName, (settings: Settings) => Needs> = {
  forwarder: ({ port, forwarder, lsi_prefix }) => ({
    atStart: { port, forwarder, lsi_prefix },
    ffi: true,
    capabilities: [
      "net_admin",
      "net_raw",
      "net_bind_service",
      ...isOpenToAll("/dev/net/tun", 6) ? [] : ["dac_override" as const],
    ],
  }),
  signaling: (settings) => ({
    atStart: { key: settings.key, identities: settings.identities, key_log: settings.crypto.key_log },
    read: keyFiles(settings),
    write: settings.crypto.key_log ? [settings.crypto.key_log] : [],
    // The curve arithmetic of one exchange leaves megabytes of garbage.
    youngMegabytes: 2,
  }),
  mobility: () => ({ atStart: {}, ffi: true }),
  resolver: ({ lsi_prefix, dns: { systemd_resolved } }) => {
    // systemd-resolved takes orders from root alone.
    const asRoot = systemd_resolved && isOpenToAll(RESOLVED, 1);
    return {
      atStart: { lsi_prefix, systemd_resolved },
      capabilities: ["net_bind_service"],
      anyNetwork: true,
      read: ["/etc", "/run"],
      run: asRoot ? ["resolvectl"] : [],
      asRoot,
    };
  },
  rvs: () => ({ atStart: {} }),
};

export function wantedServices({ rendezvous }: Settings): ServiceName[] {
  return [
    "forwarder",
    "signaling",
    "mobility",
    "resolver",
    ...rendezvous.serve || rendezvous.relay ? ["rvs" as const] : [],
  ];
}

/** The settings that differ, of those that the service reads only when it starts. */
export function changedAtStart(name: ServiceName, before: Settings, after: Settings): string[] {
  const [old, current] = [needs[name](before).atStart, needs[name](after).atStart];
  return Object.keys(current).filter((key) => JSON.stringify(old[key]) !== JSON.stringify(current[key]));
}

export function userOf(name: ProcessName, settings: Settings): number {
  return name !== "bus" && needs[name](settings).asRoot ? 0 : userIds[name];
}

export interface Launch {
  /** `setpriv` and its options. */
  readonly confinement: string[];
  readonly command: string[];
  readonly env: Record<string, string>;
}

/** Lets a process past file permissions, if it could not otherwise get to these files or the state directory. */
function toReach(state: StateDirectory, files: string[]): Capability[] {
  if (canGiveFiles() && !canSwitchUser()) return ["dac_override"];
  if (isOpenToAll(state.path, 1) && files.every((path) => isOpenToAll(path, 4))) return [];
  return [hasCapability("dac_read_search") ? "dac_read_search" : "dac_override"];
}

/** Deno takes a comma in a permission's list as a separator, unless it is doubled. */
function allow(kind: string, list: string[]): string[] {
  return list.length > 0 ? [`--allow-${kind}=${list.map((item) => item.replaceAll(",", ",,")).join()}`] : [];
}

function permissions(need: Needs, settings: Settings, name: ServiceName, standalone?: Standalone): string[] {
  if (need.ffi) return ["--allow-all"];
  const state = new StateDirectory(settings.state_dir);
  const busHosts = [settings.bus.url ?? "nats://127.0.0.1"].flat().map((url) => new URL(url).hostname);
  // Resolving a server's name takes the name servers too, whichever they are.
  const anyNetwork = need.anyNetwork || busHosts.some((host) => !/^[\d.]+$|^\[/.test(host));
  return [
    ...anyNetwork ? ["--allow-net"] : allow("net", busHosts),
    ...allow("read", [
      state.settings.path,
      state.credential(name).path,
      state.of(name),
      ...standalone ? [standalone.configuration] : [],
      ...need.read ?? [],
    ]),
    ...allow("write", [state.of(name), ...standalone?.healthFile ? [standalone.healthFile] : [], ...need.write ?? []]),
    ...allow("run", need.run ?? []),
    "--ignore-env",
  ];
}

export function launchOf(name: ProcessName, settings: Settings, standalone?: Standalone): Launch {
  const state = new StateDirectory(settings.state_dir);
  if (name === "bus") {
    const server = findProgram("nats-server", "nats-server");
    return {
      confinement: confined(userIds.bus, ["net_bind_service", ...toReach(state, [server])]),
      command: [server, "--config", state.serverConfiguration],
      env: {},
    };
  }
  const need = needs[name](settings);
  const main = `${ROOT}/services/${name}/main.ts`;
  const configuration = standalone ? [standalone.configuration] : [];
  const cache = compileCacheOf(name, userOf(name, settings), state);
  // A process that has run the compiler stays 9 MB larger, so another one does that first.
  const compile = isCompiled(cache, main) ? [] : ["sh", "-c", COMPILE_FIRST, main, DENO_CONFIG];
  const secrets = name === "signaling" ? [...keyFiles(settings), ...need.write ?? []] : [];
  const files = [Deno.execPath(), main, pathOf(import.meta.resolve("zod")), ...configuration, ...secrets];
  return {
    confinement: confined(userOf(name, settings), [...need.capabilities ?? [], ...toReach(state, files)]),
    command: [
      ...compile,
      ...denoRun(need.youngMegabytes),
      ...permissions(need, settings, name, standalone),
      ...[main, state.path, ...configuration, ...standalone?.healthFile ? [standalone.healthFile] : []],
    ],
    env: { ...ALLOCATOR, DENO_DIR: cache, DENO_NO_UPDATE_CHECK: "1" },
  };
}
