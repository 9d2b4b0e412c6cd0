import { type Command, Option } from "commander";
import { generateHostKey, type KeyType, keyTypes } from "../../shared/crypto/identity.ts";
import { writeKeyFile } from "../../shared/crypto/key_file.ts";
import { usingKeys } from "../node/keys.ts";
import { print } from "../console/output.ts";

export function define(command: Command): void {
  command
    .argument("<file>", "where to write the key, as PKCS #8 PEM; an existing file is never replaced")
    .addOption(new Option("--type <type>", "the kind of key").choices(keyTypes).default("ecdsa-p256"))
    .action((file: string, { type }: { type: KeyType }) => {
      const key = generateHostKey(type);
      usingKeys(() => writeKeyFile(file, key));
      print(key.identity(2).hit);
    });
}
