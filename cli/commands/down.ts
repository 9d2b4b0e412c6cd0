import { type Command, Option } from "commander";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { down, type DownOptions } from "../system/down.ts";

export function define(command: Command): void {
  command
    .option("--clean", "also remove the routes and rules that keep HITs unreachable while no node runs")
    .addOption(configOption())
    .addOption(new Option("--spare-containers").hideHelp())
    .action((options: NodeOptions & DownOptions) => down(options.config, options));
}
