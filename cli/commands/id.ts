import type { Command } from "commander";
import { suggestion } from "../../shared/config/problems.ts";
import { DEFAULT_IDENTITY, type Settings } from "../../shared/config/settings.ts";
import type { HostIdentity } from "../../shared/crypto/identity.ts";
import { hipRecordLine } from "../../shared/dns/hip_record.ts";
import type { HipVersion } from "../../shared/net/hit.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { invitationOf } from "../node/invitation.ts";
import { isMissing, keyFilesOf, readKey } from "../node/keys.ts";
import { repeatable } from "../console/option_values.ts";
import { note, print, table } from "../console/output.ts";
import { currentSettings } from "../client/running_node.ts";

interface IdOptions extends NodeOptions {
  readonly identity: string;
  readonly hipv1?: true;
  readonly all?: true;
  readonly dns?: string;
  readonly rvs?: string[];
  readonly invite?: true;
}

function identityOf(settings: Settings, name: string, version: HipVersion): HostIdentity {
  const files = keyFilesOf(settings);
  const file = files.get(name);
  if (!file) throw new UserError(`no identity with a key file is named "${name}"${suggestion(name, files.keys())}`, 2);
  if (isMissing(file)) throw new UserError(`there is no key in ${file} yet; "hipnet keygen ${file}" makes one`, 2);
  const key = readKey(file);
  if (!key.versions.includes(version)) {
    throw new UserError(
      `HIPv1 needs an RSA or DSA key, and ${file} is ${key.type}; "hipnet keygen --type rsa" makes one`,
    );
  }
  return key.identity(version);
}

function allIdentities(settings: Settings): string[] {
  return table([...keyFilesOf(settings)].flatMap(([name, file]) => {
    const key = readKey(file);
    return key.versions.map((version) => [name, `HIPv${version}`, key.type, key.identity(version).hit]);
  }));
}

function printInvitation({ hit }: HostIdentity, settings: Settings): void {
  const { line, servers, warning } = invitationOf(hit, settings);
  for (const server of servers) note(`unless the other host lists this server, first run there: ${server}`);
  if (warning) note(warning);
  print(line);
}

export function define(command: Command): void {
  command
    .option("--dns <name>", "print the zone-file line of the HIP record for this domain name")
    .option("--rvs <name>", "a rendezvous server for that record; repeat it in order of preference", repeatable)
    .option("--identity <name>", "one of [[identities]]", DEFAULT_IDENTITY)
    .option("--hipv1", "the HIT that an RSA or DSA key has in HIPv1")
    .option("--invite", 'the "hipnet add" line that lists this host on another')
    .option("--all", "list every identity that has a key file")
    .addOption(configOption())
    .action(({ config, identity, hipv1, all, invite, dns, rvs }: IdOptions) => {
      if (rvs && dns === undefined) throw new UserError("--rvs is part of a HIP record, so it needs --dns NAME", 2);
      if (all && dns !== undefined) {
        throw new UserError("a HIP record holds one identity; choose it with --identity", 2);
      }
      const settings = currentSettings(config);
      if (all) return print(allIdentities(settings).join("\n"));
      const chosen = identityOf(settings, identity, hipv1 ? 1 : 2);
      if (invite) return printInvitation(chosen, settings);
      print(dns === undefined ? chosen.hit : hipRecordLine(dns, chosen, rvs ?? []));
    });
}
