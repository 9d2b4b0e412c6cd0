import { type Command, Option } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { print } from "../console/output.ts";
import { applySettings } from "../node/apply.ts";
import { describeChanges } from "../node/changes.ts";

export function define(command: Command): void {
  command
    .addOption(configOption())
    // For SIGHUP, which must not reach another node because the file now names that one's state.
    .addOption(new Option("--running-in <directory>").hideHelp())
    .action(async ({ config, runningIn }: NodeOptions & { runningIn?: string }) => {
      const settings = loadSettings(config);
      if (runningIn && runningIn !== settings.state_dir) {
        throw new UserError(`${config}: state_dir has changed, and that takes a restart`, 2);
      }
      const before = await applySettings(settings);
      const changes = describeChanges(before, { ...settings, bus: before.bus });
      print(changes.join("\n") || `Nothing has changed: the node already runs with ${config}.`);
    });
}
