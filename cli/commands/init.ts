import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { makeConfigurationIfMissing, makeKeyIfMissing } from "../node/first_start.ts";
import { provision, serverUsers } from "../node/provision.ts";
import { isUp } from "../node/up_lock.ts";
import { note, print } from "../console/output.ts";

/** The settings of a node that an earlier release runs lack those that have been added since. */
function isPartOf(part: unknown, whole: unknown): boolean {
  if (!(part instanceof Object && whole instanceof Object)) return part === whole;
  if (Array.isArray(part) && part.length !== Object.keys(whole).length) return false;
  return Object.entries(part).every(([key, value]) => isPartOf(value, Reflect.get(whole, key)));
}

export function define(command: Command): void {
  command
    .option("--nats-users", "print the node's entries for the authorization.users of an external NATS server")
    .option("--no-key", "leave the key for signaling to make")
    .addOption(configOption())
    .action(({ config, natsUsers, key }: NodeOptions & { natsUsers?: true; key: boolean }) => {
      makeConfigurationIfMissing(config, note);
      const settings = loadSettings(config);
      const state = new StateDirectory(settings.state_dir);
      const running = isUp(state) ? state.settings.read() : undefined;
      if (running && (!isPartOf(running, settings) || !isPartOf(settings.bus, running.bus))) {
        throw new UserError(`a node is running in ${state.path} with other settings; stop it first`);
      }
      if (key) makeKeyIfMissing(settings, note);
      const credentials = provision(running ?? settings, "may be running");
      if (natsUsers) print(serverUsers(credentials).map((user) => JSON.stringify(user)).join("\n"));
    });
}
