import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import type { PeerSettings } from "../../shared/config/sections/peers.ts";
import { DEFAULT_IDENTITY, Settings } from "../../shared/config/settings.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { PEER_HELP, type PeerOptions, withPeerOptions } from "../client/find_peer.ts";
import { portRule } from "../console/option_values.ts";
import { checkDns } from "../doctor/dns.ts";
import { ObservedEdge } from "../doctor/edge.ts";
import { explained, fail, type Finding, ok, skip, warn } from "../doctor/finding.ts";
import { checkFirewall } from "../doctor/firewall.ts";
import { readFirewall } from "../firewall/firewall.ts";
import { checkMachine } from "../doctor/machine.ts";
import { checkNat } from "../doctor/nat.ts";
import { checkNetworks, type Question } from "../doctor/networks.ts";
import { checkAddresses, checkBus, checkCallers, checkInForce, checkPeers } from "../doctor/node.ts";
import { checkRouting } from "../doctor/routing.ts";
import { checkServers } from "../doctor/servers.ts";
import { checkWaysOut } from "../doctor/ways_out.ts";
import { localDirectory } from "../client/local_directory.ts";
import { checkKeys, isAtHand, keyFilesOf, readKey } from "../node/keys.ts";
import { print, printJson, table } from "../console/output.ts";
import { currentSettings } from "../client/running_node.ts";
import { exposedKeys } from "../status/files.ts";
import type { Status } from "../status/report.ts";

/** Before the first `hipnet up` there is no file, and the host can be examined all the same. */
function readSettings(file: string, isDefault: boolean): [Settings, Finding] {
  if (isDefault && !isAtHand(file)) {
    return [
      Settings.parse({ key: file.replace(/[^/]*$/, "host.pem") }),
      skip(
        "configuration",
        `${file} is missing or cannot be read`,
        '"hipnet up" makes a missing one; run this as root',
      ),
    ];
  }
  try {
    return [loadSettings(file), ok("configuration", `${file} is valid`)];
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return [currentSettings(file), explained(fail, "configuration", error.message, "correct the file")];
  }
}

function checkKey(settings: Settings, status?: Status): Finding {
  if (!isAtHand(settings.key)) {
    return skip(
      "key",
      `${settings.key} is missing or cannot be read`,
      '"hipnet up" makes a missing key; run this as root',
    );
  }
  try {
    checkKeys(settings);
    const { hit } = readKey(settings.key).identity(2);
    if (!status?.hit || status.hits.includes(hit)) return ok("key", `this host is ${hit}`);
    return warn(
      "key",
      `the node runs as ${status.hit}, but ${settings.key} holds the key of ${hit}`,
      "restart the node",
    );
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return explained(fail, "key", error.message, "restore it from a backup");
  }
}

function ownHit(settings: Settings, server: Pick<PeerSettings, "hit" | "identity">, status?: Status): Hit | undefined {
  const version = hitVersion(server.hit);
  const inUse = status?.peers.find(({ hit }) => hit === server.hit)?.local_hit;
  try {
    return inUse ?? readKey(keyFilesOf(settings).get(server.identity ?? DEFAULT_IDENTITY) ?? "").identity(version).hit;
  } catch {
    return status?.hits.find((hit) => hitVersion(hit) === version);
  }
}

async function examine(settings: Settings, question: Question): Promise<Finding[]> {
  const { finding: bus, status, stopped } = await checkBus(settings);
  const { networks, findings: memberships } = await checkNetworks(settings, question);
  // The node may know servers that resolv.conf no longer names.
  const upstream = status?.dns?.upstream ?? settings.dns.upstream;
  const directory = localDirectory({ ...settings, dns: { ...settings.dns, upstream } });
  const edge = new ObservedEdge(settings, status !== undefined);
  const network = await Promise.all([
    checkDns(settings, directory, status),
    checkServers(settings, directory, (server) => ownHit(settings, server, status), edge, status, networks),
    checkWaysOut(settings, { directory, edge, networks, ownHitFor: (host) => ownHit(settings, host, status) }),
  ]);
  const firewall = await readFirewall();
  const machine = checkMachine(settings, status, stopped);
  return [
    ...status ? checkInForce(settings) : [],
    checkKey(settings, status),
    ...exposedKeys(settings).map((text) => explained(warn, "key", text, "")),
    ...machine,
    ...checkFirewall(settings, firewall, status),
    ...checkRouting(settings, firewall, status),
    ...status ? checkAddresses(status) : [],
    bus,
    ...memberships,
    ...network.flat(),
    checkNat(settings, status, await edge.isMapped()),
    ...status ? [...checkPeers(status), ...checkCallers(status)] : [],
  ];
}

function format(findings: Finding[]): string {
  const rows = findings.flatMap(({ level, check, text, fix }) => [
    [level === "fail" ? "FAIL" : level, check, text],
    ...fix ? [["", "", `fix: ${fix}`]] : [],
  ]);
  return table(rows).join("\n");
}

export function define(command: Command): void {
  withPeerOptions(command)
    .argument("[peer]", `say which rules of the policy let calls pass to and from ${PEER_HELP}`)
    .option("--port <rule>", "with a peer: only for this port, such as tcp/22", portRule)
    .option("--json", "print JSON")
    .action(async (peer: string | undefined, options: PeerOptions & { json?: true; port?: string }) => {
      const { config, json, network, port } = options;
      if (port && peer === undefined) throw new UserError(`name the peer too: hipnet doctor PEER --port ${port}`, 2);
      const [settings, configuration] = readSettings(config, command.getOptionValueSource("config") === "default");
      const findings = [configuration, ...await examine(settings, { peer, network, port })];
      if (json) printJson({ findings });
      else print(format(findings));
      const failed = [...new Set(findings.filter(({ level }) => level === "fail").map(({ check }) => check))];
      if (failed.length > 0) throw new UserError(`these checks failed: ${failed.join(", ")}`);
    });
}
