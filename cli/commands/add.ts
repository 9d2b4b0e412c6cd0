import { type Command, Option } from "commander";
import { PeerSettings } from "../../shared/config/sections/peers.ts";
import { explain } from "../../shared/config/problems.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { withoutInternalDomain } from "../../shared/dns/directory.ts";
import { dialectNames } from "../../shared/registry/dialects.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { listedPeer } from "../client/running_node.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { describeChanges, describePeer } from "../node/changes.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { makeConfigurationIfMissing } from "../node/first_start.ts";
import { isAtHand, readKey } from "../node/keys.ts";
import { appendTable, type Entry, removeValue, setValue } from "../node/toml_edit.ts";
import { note, print } from "../console/output.ts";
import { inAscii } from "../../shared/config/address.ts";

interface AddOptions extends NodeOptions {
  readonly via?: string[] | false;
  readonly ports?: string[];
  readonly dialect?: string;
}

const ALL_PORTS = /^(all|any|everything|\*)$/i;

/** Collects an option that may be given several times, or once with commas. */
const listed = (text: string, earlier?: string[] | false): string[] => [...earlier || [], ...text.split(",")];

/** The value of the setting. Without one there is no limit. */
function portsSetting(words?: string[]): string[] | undefined {
  const whole = words?.find((word) => ALL_PORTS.test(word) || word === "none");
  if (whole && words!.length > 1) throw new UserError(`--ports ${whole} cannot be combined with other rules`, 2);
  return whole === "none" ? [] : whole ? undefined : words;
}

/** `details` replace those of a listed peer, `dropped` are taken out, and all others stay. */
function withPeer(
  text: string,
  { peers, key }: Settings,
  peer: PeerSettings,
  details: Entry,
  dropped: string[],
): string {
  const { name, hit } = peer;
  if (isAtHand(key) && readKey(key).identity(2).hit === hit) {
    throw new UserError(`${hit} is this host's own HIT; run the command on the other host`, 2);
  }
  const index = peers.findIndex((other) => other.name.toLowerCase() === name.toLowerCase());
  const twin = peers.find((other, i) => other.hit === hit && i !== index);
  if (twin) throw new UserError(`${hit} is listed already, as ${twin.name}`, 2);
  if (index < 0) return appendTable(text, "peers", { name, hit, ...details });
  for (const [key, value] of Object.entries({ ...peers[index].hit !== hit && { hit }, ...details })) {
    text = setValue(text, ["peers", index], key, value);
  }
  return dropped.reduce((text, key) => removeValue(text, ["peers", index, key]), text);
}

async function add(name: string, hit: string, addresses: string[], options: AddOptions): Promise<void> {
  const { config, via, ports, dialect } = options;
  const given = {
    name: withoutInternalDomain(name),
    hit,
    addresses,
    via: via || [],
    ports: portsSetting(ports),
    dialect,
  };
  const result = PeerSettings.safeParse(given, { reportInput: true });
  if (!result.success) throw new UserError(explain(result.error.issues[0]).text, 2);
  const peer = result.data;
  const details: Entry = {
    ...addresses.length > 0 && { addresses: peer.addresses.map(inAscii) },
    ...via && { via: peer.via },
    ...peer.ports && { ports: peer.ports },
    ...dialect && { dialect: peer.dialect },
  };
  const dropped = [...via === false ? ["via"] : [], ...ports && !peer.ports ? ["ports"] : []];
  makeConfigurationIfMissing(config, note);
  const { before, after } = await editConfiguration(config, (text, now) => withPeer(text, now, peer, details, dropped));

  const [former, entry] = [listedPeer(before, peer.name), listedPeer(after, peer.name)!];
  const changes = describeChanges(before, after);
  if (former) changes.push(`${changes.length > 0 ? "It is now" : "Nothing has changed for"} ${describePeer(entry)}.`);
  print(changes.join("\n"));
  if (former && former.hit !== entry.hit && after.access.allow.includes(former.hit)) {
    note(`the former HIT ${former.hit} is still in access.allow; "hipnet remove ${former.hit}" takes it out`);
  }
}

export function define(command: Command): void {
  command
    .argument("<name>", "what to call the peer; if it is listed already, what is given is replaced, and the rest stays")
    .argument("<hit>", 'its HIT, which "hipnet id" prints on that host')
    .argument("[address...]", "where it is: IP addresses or host names, each with an optional port")
    .option("--via <peer>", "a listed peer that is its rendezvous server (repeatable)", listed)
    .option("--no-via", "forget its rendezvous servers")
    .option("--ports <rule>", 'what it may reach here: rules such as tcp/22 (repeatable), "none" or "all"', listed)
    .addOption(new Option("--dialect <name>", "the implementation that it runs").choices(dialectNames))
    .addOption(configOption())
    .action(add);
}
