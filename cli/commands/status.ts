import type { Command } from "commander";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { isUp } from "../node/up_lock.ts";
import { inUnits, print, printJson, table } from "../console/output.ts";
import { connectToNode } from "../client/running_node.ts";
import { webSocketLines } from "../client/web_sockets.ts";
import { gatherStatus, type PeerStatus, type Status } from "../status/report.ts";
import { misroutedPeers } from "../status/routes.ts";
import { routeLines, withExitNotice } from "../status/subnets.ts";

/** Rows of a label and its values; the label stands on the first row only, and not at all without values. */
function rows(label: string, values: readonly (string | null | undefined | false)[]): string[][] {
  return values.filter((value): value is string => Boolean(value)).map((value, i) => [i ? "" : label, value]);
}

function deviceLine({ device, host, mtu, cipher_library }: NonNullable<Status["forwarder"]>): string {
  return `${device}${host?.up === false ? " (DOWN)" : ""}, MTU ${mtu}, ${cipher_library}`;
}

function nodeLines(status: Status): string[] {
  const { hits, lsi, services, missing, forwarder, dns, registrations, drops } = status;
  const running = services.map(({ name, pid, ready }) => `${name} (${pid}${ready ? "" : ", starting"})`);
  return table([
    ...rows("PROBLEMS", status.problems),
    ...rows("hit", hits),
    ...rows("lsi", [lsi]),
    ...rows("addresses", status.addresses.map((entry) => `${entry.address} on ${entry.interface}`)),
    ...rows("services", [running.join(", "), missing.length > 0 && `NOT RUNNING: ${missing.join(", ")}`]),
    ...rows("device", [forwarder && deviceLine(forwarder)]),
    ...rows("routes", routeLines(status.routes)),
    ...rows("offers", [status.offers.slice(0, 16).join(", ")]),
    ...rows("websocket", webSocketLines(status.websocket)),
    ...rows("dns", [dns?.listening, dns?.problem]),
    ...rows(
      "servers",
      registrations.map(({ server, types, reflexive, problem }) =>
        `${server}: ${types.join(", ") || "not registered"}${reflexive ? `, seen as ${reflexive}` : ""}` +
        (problem ? ` (${problem})` : "")
      ),
    ),
    ...rows(
      "drops",
      Object.entries(drops).map(([service, reasons]) => {
        const counts = Object.entries(reasons).filter(([, count]) => count > 0).map((entry) => entry.join(" "));
        return counts.length > 0 && `${service}: ${counts.join(", ")}`;
      }),
    ),
  ]);
}

function pathLine(path: PeerStatus["paths"][number]): string {
  const facts = [
    path.state,
    path.in_use && "in use",
    path.relayed && "relayed",
    path.websocket && "WebSocket",
    path.round_trip_ms !== null && `${path.round_trip_ms.toFixed(2)} ms`,
    path.problem,
  ];
  return `${[path.interface, path.local].filter(Boolean).join(" ") || "*"} > ${path.remote}: ${
    facts.filter(Boolean).join(", ")
  }`;
}

function peerLines(peer: PeerStatus): string[] {
  const { name, hit, state, lsi, problem, esp_suite, dh_group, signaling_mode, rekeys, locators } = peer;
  const last = peer.last_handover;
  const route = esp_suite && state !== "E-FAILED" ? peer.relayed ? "relayed" : "direct" : "";
  const details = table([
    ...rows("problem", [problem]),
    ...rows("lsi", [lsi]),
    ...rows("keys", [esp_suite && `${esp_suite}, ${dh_group}, rekeys ${rekeys}`]),
    ...rows("signaling", [signaling_mode]),
    ...rows("traffic", [esp_suite && `${inUnits(peer.sent_bytes)} sent, ${inUnits(peer.received_bytes)} received`]),
    ...rows(
      "locators",
      locators.map(({ address, state, preferred }) => `${address} ${state}${preferred ? ", preferred" : ""}`),
    ),
    ...rows("paths", peer.paths.map(pathLine)),
    ...rows("handover", [last && `${Math.round(last.seconds_ago)} s ago (${last.reason}), now ${last.to}`]),
  ]);
  return ["", ...table([[name ?? "(unlisted)", hit, state, route]]), ...details.map((line) => `  ${line}`)];
}

export function define(command: Command): void {
  command.option("--json", "print JSON").addOption(configOption());
  command.action(async ({ config, json }: NodeOptions & { json?: true }) => {
    await using node = await connectToNode(config).catch(withExitNotice);
    const state = new StateDirectory(node.settings.state_dir);
    const inForce = isUp(state) && state.settings.read() || node.settings;
    const status = await gatherStatus(node.bus, inForce);
    status.problems.push(...misroutedPeers(status));
    if (json) return printJson(status);
    const none = status.peers.length === 0 ? ["", 'No peers yet. "hipnet add NAME HIT ADDRESS" lists one.'] : [];
    print([...nodeLines(status), ...status.peers.flatMap(peerLines), ...none].join("\n"));
  });
}
