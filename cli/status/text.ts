/** The text of `hipnet status`: any problems, a line for each host, callers that were turned away, and the node. */
import { webSocketLines } from "../client/web_sockets.ts";
import { rows, table } from "../console/output.ts";
import type { CallerStatus } from "./callers.ts";
import { ago, type Device, presenceText, routeText } from "./devices.ts";
import { describeMembership, hubState, type OwnNetwork } from "./networks.ts";
import type { Status } from "./report.ts";
import { routeLines } from "./subnets.ts";

const MAX_CALLERS_SHOWN = 8;

function hostRow(device: Device): string[] {
  const { name, ipv4, hit, isHub, presence, peer } = device;
  const cause = presence === "unreachable" && peer?.problem?.split(/[;:.] /)[0];
  const words = [presenceText(device), routeText(device), isHub && "hub"].filter(Boolean).join(", ");
  return [name === hit ? "(unlisted)" : name, ipv4 ?? "-", hit, cause ? `${words}: ${cause}` : words];
}

export function callerLines(callers: readonly CallerStatus[]): string[] {
  const more = callers.length - MAX_CALLERS_SHOWN;
  return table(rows("turned away", [
    ...callers.slice(0, MAX_CALLERS_SHOWN).flatMap((
      { text, seconds_ago, fix },
    ) => [`${text} (${ago(seconds_ago)})`, `  ${fix}`]),
    more > 0 && `${more} more, which --json lists`,
  ]));
}

function networkRows(network: OwnNetwork): string[][] {
  const { name, role, membership, hubs } = network;
  return rows("network", [
    `${name}, as ${role === "member" ? "a member" : role === "hub" ? "a hub" : "its authority"}: ${
      describeMembership(membership)
    }`,
    ...hubs.map((hub) => `  hub ${hub.name} at ${hub.addresses.join(", ")}: ${hubState(hub, network)}`),
  ]);
}

function deviceLine({ device, host, mtu, cipher_library }: NonNullable<Status["forwarder"]>): string {
  return `${device}${host?.up === false ? " (DOWN)" : ""}, MTU ${mtu}, ${cipher_library}`;
}

function nodeLines(status: Status): string[] {
  const { hits, lsi, services, missing, forwarder, dns, registrations, drops } = status;
  const running = services.map(({ name, pid, ready }) => `${name} (${pid}${ready ? "" : ", starting"})`);
  return table([
    ...rows("hit", hits),
    ...rows("lsi", [lsi]),
    ...status.networks.flatMap(networkRows),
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

/** `areMore` says that the networks have members beyond `devices`. */
export function statusLines(status: Status, devices: readonly Device[], areMore: boolean): string[] {
  const advice = [
    devices.length === 0 &&
    (status.networks.length > 0
      ? 'No other member is known yet. "hipnet invite" on the authority invites one.'
      : 'No peers yet. "hipnet join INVITATION" joins a network, and "hipnet add NAME HIT ADDRESS" lists a peer.'),
    areMore && 'There are more members, which "hipnet members" lists.',
    devices.some(({ presence }) => presence === "unreachable") && '"hipnet status NAME" says more about one of them.',
  ].filter((line) => line !== false);
  const blocks = [
    table(rows("PROBLEMS", status.problems)),
    [...table(devices.map(hostRow)), ...advice],
    callerLines(status.callers),
    nodeLines(status),
  ];
  return blocks.filter((lines) => lines.length > 0).flatMap((lines, i) => i > 0 ? ["", ...lines] : lines);
}
