import { existsSync } from "node:fs";
import { Argument, type Command } from "commander";
import { parseSettings } from "../../shared/config/load.ts";
import { writeKeyFile } from "../../shared/crypto/key_file.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { convertOpenHip } from "../import/openhip_conversion.ts";
import { readOpenHipFiles } from "../import/openhip_files.ts";
import { note, print } from "../console/output.ts";

const CONFIGURATION = "hipnet.toml";

export function define(command: Command): void {
  command
    .addArgument(new Argument("<implementation>", "whose files to read").choices(["openhip"]))
    .argument("<dir>", "the directory of my_host_identities.xml and known_host_identities.xml")
    .addHelpText("after", "\nWrites host.pem and hipnet.toml in the current directory, and prints the HIT.")
    .action((_implementation: string, directory: string) => importOpenHip(directory));
}

function importOpenHip(directory: string): void {
  const { keys, configuration, peers, warnings } = convertOpenHip(readOpenHipFiles(directory));
  parseSettings(configuration, CONFIGURATION);
  const files = [...keys.keys(), CONFIGURATION];
  const taken = files.find((file) => existsSync(file));
  if (taken) throw new UserError(`${taken} exists, and is never replaced; run this in an empty directory`);

  const written: string[] = [];
  try {
    for (const [file, key] of keys) {
      writeKeyFile(file, key);
      written.push(file);
    }
    replaceFile(CONFIGURATION, configuration, { mode: 0o644 });
  } catch (error) {
    for (const file of written) Deno.removeSync(file);
    throw new UserError(causeOf(error));
  }
  for (const warning of warnings) note(warning);
  note(
    `wrote ${files.join(", ")} with ${peers} ${peers === 1 ? "peer" : "peers"}; LSIs are local, and are assigned anew`,
  );
  print(keys.get("host.pem")!.identity(1).hit);
}
