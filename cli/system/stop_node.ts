import { setTimeout as sleep } from "node:timers/promises";
import type { Settings } from "../../shared/config/settings.ts";
import { readIfPossible } from "../../shared/dns/host_files.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { createLog } from "../../shared/runtime/log.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { launchOf } from "../node/launch.ts";
import { exists } from "../node/paths.ts";
import { isProvisioned } from "../node/provision.ts";
import { SupervisedProcess } from "../node/supervised_process.ts";
import { stopOrder } from "../node/supervisor.ts";
import { isUp } from "../node/up_lock.ts";
import { type NodeProcess, nodeProcesses } from "./node_processes.ts";
import { hasSystemd, run, unitProperty } from "./programs.ts";

const KILL_AFTER = 30_000;
/** How long a `hipnet up` that has the lock may take to become the supervisor. */
const APPEARS_WITHIN = 5000;
/** The number that marks hipnet's routes and rules. */
const ROUTING_PROTOCOL = "139";

function signal(pid: number, name: Deno.Signal): void {
  try {
    Deno.kill(pid, name);
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw new UserError(`cannot stop process ${pid}; run this with sudo`);
  }
}

/** Whatever would start the process again is told to stop it. Returns how it was stopped. */
async function stopProcess({ pid, unit, container }: NodeProcess): Promise<string> {
  if (container) {
    run("docker", "stop", container);
    return "its containers";
  }
  if (unit && hasSystemd() && unitProperty(unit, "MainPID") === `${pid}`) {
    run("systemctl", "stop", "--", unit);
    return unit;
  }
  signal(pid, "SIGTERM");
  signal(pid, "SIGCONT");
  // One that has ended has no command line, even while its parent has not yet waited for it.
  for (const start = performance.now(); readIfPossible(`/proc/${pid}/cmdline`); await sleep(20)) {
    if (performance.now() - start > KILL_AFTER) signal(pid, "SIGKILL");
  }
  return "its processes";
}

/** Stops the node that runs in this state directory, and says what it has stopped: nothing if none was running. */
export async function stopNode(state: StateDirectory, spareContainers = false): Promise<string[]> {
  for (const start = performance.now(); isUp(state) && nodeProcesses(state).length === 0; await sleep(100)) {
    if (performance.now() - start < APPEARS_WITHIN) continue;
    throw new UserError(`the node in ${state.path} is out of reach; stop it as root, or in its own container`);
  }
  const stopped = new Set<string>();
  for (const names of [["up", "on_demand"], ...stopOrder] as string[][]) {
    const found = nodeProcesses(state).filter(({ container }) => !container || !spareContainers);
    // A node on the host itself is the one that is meant, if there is one.
    const isOnHost = stopped.size > 0 ? !stopped.has("its containers") : found.some(({ container }) => !container);
    const meant = found.filter(({ name, container }) => names.includes(name) && isOnHost === !container);
    for (const how of await Promise.all(meant.map(stopProcess))) stopped.add(how);
  }
  return [...stopped];
}

/** A forwarder that was killed has left its device. Another is started, to adopt all that and take it away. */
export async function removeLeftDevice(settings: Settings): Promise<boolean> {
  const device = `/sys/class/net/${settings.forwarder.device}`;
  const isInUse = readIfPossible(`${device}/carrier`)?.trim() === "1";
  if (!exists(`${device}/tun_flags`) || isInUse || !isProvisioned("forwarder", settings)) return false;
  const events = { isAwaited: () => false, reloaded: () => {}, demands: () => {}, died: () => false };
  const log = createLog("down", () => "warn");
  await new SupervisedProcess("forwarder", () => launchOf("forwarder", settings), log, events).stop();
  if (!exists(device)) return true;
  throw new UserError(`cannot remove the device; run "ip link delete ${settings.forwarder.device}"`);
}

/** Removes the routes and rules by which a stopped node keeps packets for HITs off the default route. */
export function removeStoppedRouting(): void {
  for (const family of ["-4", "-6"]) {
    run("ip", family, "route", "flush", "table", "all", "proto", ROUTING_PROTOCOL);
    run("ip", family, "rule", "flush", "protocol", ROUTING_PROTOCOL);
  }
}
