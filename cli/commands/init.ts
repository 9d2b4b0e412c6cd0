import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { makeConfigurationIfMissing, makeKeyIfMissing } from "../node/first_start.ts";
import { provision, serverUsers } from "../node/provision.ts";
import { isUp } from "../node/up_lock.ts";
import { note, print } from "../console/output.ts";

export function define(command: Command): void {
  command
    .option("--nats-users", "print the node's entries for the authorization.users of an external NATS server")
    .option("--no-key", "leave the key for signaling to make")
    .addOption(configOption())
    .action(({ config, natsUsers, key }: NodeOptions & { natsUsers?: true; key: boolean }) => {
      makeConfigurationIfMissing(config, note);
      const settings = loadSettings(config);
      const state = new StateDirectory(settings.state_dir);
      if (isUp(state) && JSON.stringify(state.settings.read()) !== JSON.stringify(settings)) {
        throw new UserError(`a node is running in ${state.path} with other settings; stop it first`);
      }
      if (key) makeKeyIfMissing(settings, note);
      const credentials = provision(settings, "may be running");
      if (natsUsers) print(serverUsers(credentials).map((user) => JSON.stringify(user)).join("\n"));
    });
}
