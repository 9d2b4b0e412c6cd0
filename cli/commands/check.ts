import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { checkKeys } from "../node/keys.ts";
import { printJson } from "../console/output.ts";

export function define(command: Command): void {
  command.addOption(configOption()).action(({ config }: NodeOptions) => {
    const settings = loadSettings(config);
    checkKeys(settings);
    printJson(settings);
  });
}
