import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { configOption, type NodeOptions } from "../config_option.ts";
import { applySettings } from "../node/apply.ts";

export function define(command: Command): void {
  command.addOption(configOption()).action(async ({ config }: NodeOptions) => {
    await applySettings(loadSettings(config));
  });
}
