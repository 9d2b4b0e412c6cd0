import { resolve } from "node:path";
import { releaseRouting } from "../../services/forwarder/linux/device/release.ts";
import { Settings } from "../../shared/config/settings.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { connectBus, currentSettings } from "../client/running_node.ts";
import { DEFAULT_CONFIGURATION } from "../console/config_option.ts";
import { note } from "../console/output.ts";
import { isMissing } from "../node/keys.ts";
import { hasSystemd, requireRoot, run, unitProperty } from "./programs.ts";
import { removeLeftDevice, removeStoppedRouting, stopNode } from "./stop_node.ts";
import { UNIT } from "./unit.ts";

/** The host has no configuration if the node is in containers, or if it has been deleted. */
export function stateOf(configuration: string): StateDirectory {
  const isUsual = resolve(configuration) === DEFAULT_CONFIGURATION && isMissing(configuration);
  return new StateDirectory(
    isUsual ? Settings.shape.state_dir.parse(undefined) : currentSettings(configuration).state_dir,
  );
}

/** The configuration with which hipnet's unit starts the node. */
export function unitConfiguration(): string {
  const named = / -c (.*?) ; ignore_errors=/.exec(unitProperty(UNIT, "ExecStart"))?.[1];
  // systemd shows a command with its dollar signs still doubled.
  return named?.replaceAll("$$", "$") ?? DEFAULT_CONFIGURATION;
}

/** True also between two attempts to start, when the unit has no process to be found by. */
export function isUnitRunning(configuration: string): boolean {
  if (!hasSystemd() || ["inactive", "failed"].includes(unitProperty(UNIT, "ActiveState"))) return false;
  return resolve(configuration) === unitConfiguration();
}

async function answersOnBus(settings: Settings): Promise<boolean> {
  try {
    await using bus = await connectBus(settings);
    return (await bus.replicas(1000)).length > 0;
  } catch {
    return false;
  }
}

export interface DownOptions {
  /** Leave nothing of it in the host's network. */
  readonly clean?: boolean;
  /** A node in containers is an installation of its own, which outlives the removal of the host's. */
  readonly spareContainers?: boolean;
}

/** Stops the node, however it was started, and says what it did. */
export async function down(configuration: string, { clean, spareContainers }: DownOptions): Promise<void> {
  const isUnit = isUnitRunning(configuration);
  if (isUnit || clean || resolve(configuration) === DEFAULT_CONFIGURATION) requireRoot("stop the node");
  if (isUnit) run("systemctl", "stop", UNIT);
  const state = stateOf(configuration);
  const stopped = [...isUnit ? [UNIT] : [], ...await stopNode(state, spareContainers)];
  const settings = state.settings.read();
  if (stopped.length === 0 && settings && await answersOnBus(settings)) {
    throw new UserError('the node runs in other containers; on their host, run "docker compose stop" or "hipnet down"');
  }
  note(stopped.length > 0 ? `stopped the node (${stopped.join(", ")})` : `no node is running in ${state.path}`);
  if (settings && await removeLeftDevice(settings)) note(`removed ${settings.forwarder.device}, which had been left`);
  if (!clean) return;
  releaseRouting(state.path, { warn: (message) => note(message) });
  removeStoppedRouting();
}
