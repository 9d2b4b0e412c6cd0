import type { Command } from "commander";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { down } from "../system/down.ts";

export function define(command: Command): void {
  command
    .option("--clean", "also remove the routes and rules that keep HITs unreachable while no node runs")
    .addOption(configOption())
    .action(({ config, clean }: NodeOptions & { clean?: true }) => down(config, clean ?? false));
}
