import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { withoutCredentials } from "../../shared/config/sections/websocket.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { checkKeys } from "../node/keys.ts";
import { printJson } from "../console/output.ts";

export function define(command: Command): void {
  command.addOption(configOption()).action(({ config }: NodeOptions) => {
    const settings = loadSettings(config);
    checkKeys(settings);
    const { proxy } = settings.websocket;
    printJson({ ...settings, websocket: { ...settings.websocket, proxy: proxy && withoutCredentials(proxy) } });
  });
}
