import { type Command, Option } from "commander";
import { domainToASCII } from "node:url";
import { PeerSettings } from "../../shared/config/sections/peers.ts";
import { explain } from "../../shared/config/problems.ts";
import { dialectNames } from "../../shared/registry/dialects.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { makeConfigurationIfMissing } from "../node/first_start.ts";
import { isAtHand, readKey } from "../node/keys.ts";
import { appendTable, type Entry, setValue } from "../node/toml_edit.ts";
import { note } from "../console/output.ts";
import { repeatable } from "../console/option_values.ts";

interface AddOptions extends NodeOptions {
  readonly via?: string[];
  readonly ports?: string[];
  readonly dialect?: string;
}

/** An internationalised host name goes into the file as ASCII, which every encoding of the file can hold. */
function inAscii(address: string): string {
  return /^[ -~]*$/.test(address) ? address : address.replace(/^[^:]+/, domainToASCII);
}

async function add(name: string, hit: string, addresses: string[], { config, ...more }: AddOptions): Promise<void> {
  const result = PeerSettings.safeParse({ name, hit, addresses, ...more }, { reportInput: true });
  if (!result.success) throw new UserError(explain(result.error.issues[0]).text, 2);
  const peer = result.data;
  const details: Entry = {
    ...addresses.length > 0 && { addresses: peer.addresses.map(inAscii) },
    ...more.via && { via: peer.via },
    ...peer.ports && { ports: peer.ports },
    ...more.dialect && { dialect: peer.dialect },
  };
  makeConfigurationIfMissing(config, note);
  await editConfiguration(config, (text, { peers, key }) => {
    if (isAtHand(key) && readKey(key).identity(2).hit === peer.hit) {
      throw new UserError(`${peer.hit} is this host's own HIT; run the command on the other host`, 2);
    }
    const index = peers.findIndex(({ name }) => name.toLowerCase() === peer.name.toLowerCase());
    const twin = peers.find(({ hit }, i) => hit === peer.hit && i !== index);
    if (twin) throw new UserError(`${peer.hit} is listed already, as ${twin.name}`, 2);
    if (index < 0) return appendTable(text, "peers", { name: peer.name, hit: peer.hit, ...details });
    if (peers[index].hit !== peer.hit) {
      const fix = `choose another name, or first run "hipnet remove ${name}"`;
      throw new UserError(`${name} is listed already, with the HIT ${peers[index].hit}; ${fix}`, 2);
    }
    return Object.entries(details).reduce((text, [key, value]) => setValue(text, ["peers", index], key, value), text);
  });
}

export function define(command: Command): void {
  command
    .argument("<name>", "what to call the peer; if it is listed already, its details are replaced")
    .argument("<hit>", 'its HIT, which "hipnet id" prints on that host')
    .argument("[address...]", "where it is: IP addresses or host names, each with an optional port")
    .option("--via <peer>", "a listed peer that is its rendezvous server (repeatable)", repeatable)
    .option("--ports <rule>", "what it may reach here, such as tcp/22 (repeatable; default: everything)", repeatable)
    .addOption(new Option("--dialect <name>", "the implementation that it runs").choices(dialectNames))
    .addOption(configOption())
    .action(add);
}
