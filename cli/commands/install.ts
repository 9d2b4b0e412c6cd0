import type { Command } from "commander";
import { resolve } from "node:path";
import { loadSettings } from "../../shared/config/load.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { readIfPossible } from "../../shared/dns/host_files.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, DEFAULT_CONFIGURATION, type NodeOptions } from "../console/config_option.ts";
import { note } from "../console/output.ts";
import { LOCAL_PREFIX, manualFiles } from "../manual/files.ts";
import { makeConfigurationIfMissing, makeKeyIfMissing } from "../node/first_start.ts";
import { checkKeys } from "../node/keys.ts";
import { dirname } from "../node/paths.ts";
import { findProgram } from "../node/privileges.ts";
import { makeStateDirectory } from "../node/provision.ts";
import { isUnitRunning } from "../system/down.ts";
import { installFile } from "../system/files.ts";
import { hasSystemd, requireRoot, run, unitProperty } from "../system/programs.ts";
import { stopNode } from "../system/stop_node.ts";
import { EXECUTABLE, INSTALL_MARK, isDebianPackage, nodeUnit, UNIT, UNIT_DIRECTORY } from "../system/unit.ts";

function writeUnit(configuration: string, settings: Settings): void {
  const programs = settings.bus.url ? [] : [findProgram("nats-server", "nats-server")];
  const template = Deno.readTextFileSync(`${dirname(dirname(EXECUTABLE))}/deploy/${UNIT}`);
  const text = nodeUnit(template, { executable: EXECUTABLE, configuration, programs }, settings);
  const path = `${UNIT_DIRECTORY}/${UNIT}`;
  const earlier = readIfPossible(path);
  if (earlier && !earlier.startsWith(INSTALL_MARK)) {
    installFile(`${path}.old`, earlier);
    note(`kept the earlier unit as ${path}.old`);
  }
  installFile(path, text);
}

async function install({ config }: NodeOptions): Promise<void> {
  requireRoot("install the service");
  if (!hasSystemd()) throw new UserError('this host does not run systemd; have its own init system run "hipnet up"');
  const configuration = resolve(config);
  makeConfigurationIfMissing(configuration, note);
  const settings = loadSettings(configuration);
  makeKeyIfMissing(settings, note);
  checkKeys(settings);
  const state = new StateDirectory(settings.state_dir);
  makeStateDirectory(state);

  const isUpgrade = isUnitRunning(configuration);
  if (!isDebianPackage || configuration !== DEFAULT_CONFIGURATION) writeUnit(configuration, settings);
  if (!isDebianPackage) {
    for (const [path, text] of Object.entries(await manualFiles(LOCAL_PREFIX))) installFile(path, text);
  }
  if (!isUpgrade && (await stopNode(state)).length > 0) note("stopped the node that was running outside the service");
  run("systemctl", "daemon-reload");
  run("systemctl", "reenable", UNIT);
  try {
    run("systemctl", "restart", UNIT);
  } catch {
    throw new UserError(`${UNIT} is installed, but does not start; "journalctl -u hipnet" says why`);
  }
  note(`${UNIT} is running, and starts at each boot`);
  if (!settings.bus.url && unitProperty("nats-server.service", "ActiveState") === "active") {
    note(
      'hipnet runs a NATS server of its own; "systemctl disable --now nats-server" stops the other, if it is unused',
    );
  }
}

export function define(command: Command): void {
  command.addOption(configOption()).action(install);
}
