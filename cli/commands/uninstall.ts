import type { Command } from "commander";
import { serviceNames } from "../../shared/runtime/services.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { note } from "../console/output.ts";
import { LOCAL_PREFIX, manualPaths } from "../manual/files.ts";
import { down, stateOf, unitConfiguration } from "../system/down.ts";
import { removeIfPresent } from "../system/files.ts";
import { turnNamesOff } from "../system/names.ts";
import { hasSystemd, requireRoot, run, unitProperty } from "../system/programs.ts";
import { isDebianPackage, UNIT, UNIT_DIRECTORY } from "../system/unit.ts";

async function uninstall(options: NodeOptions & { purge?: true }, command: Command): Promise<void> {
  requireRoot("remove the service");
  const hasUnit = hasSystemd() && unitProperty(UNIT, "LoadState") === "loaded";
  const config = hasUnit && command.getOptionValueSource("config") === "default" ? unitConfiguration() : options.config;
  turnNamesOff();
  await down(config, { clean: true, spareContainers: true });
  if (hasUnit) {
    run("systemctl", "disable", UNIT);
    removeIfPresent(`${UNIT_DIRECTORY}/${UNIT}`);
    run("systemctl", "daemon-reload");
    note(isDebianPackage ? `disabled ${UNIT}; "apt remove hipnet" removes it` : `removed ${UNIT}`);
  }
  if (!isDebianPackage) Object.values(manualPaths(LOCAL_PREFIX)).forEach(removeIfPresent);
  const state = stateOf(config);
  if (options.purge) {
    ["/var/cache/hipnet", ...serviceNames.map((name) => `${state.of(name)}/cache`)].forEach(removeIfPresent);
  }
  note(`kept this host's identity: ${config}, its key, and ${state.path}`);
}

export function define(command: Command): void {
  command.option("--purge", "also remove the caches").addOption(configOption()).action(uninstall);
}
