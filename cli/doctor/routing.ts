/** Subnets, the exit and this host's offers. */
import { INTERNET } from "../../shared/config/sections/routing.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { type IpAddress, ipFamily, ipFromBytes } from "../../shared/net/ip.ts";
import { type Prefix, splitPrefix } from "../../shared/net/prefix.ts";
import { Rtnetlink } from "../../services/forwarder/linux/device/rtnetlink.ts";
import { explainBlockers, type Firewall } from "../firewall/firewall.ts";
import { type Blocker, blockersOf, type Table, type TestPacket } from "../firewall/ruleset.ts";
import { anyPeerAddresses } from "../status/routes.ts";
import { exitLeftBehind, OVERLAP, type RoutingStatus } from "../status/subnets.ts";
import { explained, fail, type Finding, ok, warn } from "./finding.ts";
import { HTTPS_PORT } from "../../shared/config/address.ts";

const MAX_OFFERS_TRIED = 16;
/** Addresses for documentation, which stand for any host on the internet. */
const ON_THE_INTERNET = ["203.0.113.254", "2001:db8:ffff::1"] as IpAddress[];

/** An address in the subnet that is unlikely to be this host's own or a broadcast address. */
function hostIn(subnet: Prefix): IpAddress {
  const { bytes, length } = splitPrefix(subnet);
  const hostBits = Math.min(8, 8 * bytes.length - length);
  if (hostBits > 1) bytes[bytes.length - 1] |= 2 ** hostBits - 3;
  return ipFromBytes(bytes);
}

/** The chains that drop a peer's connection to the target, or its answers. */
function forwardBlockers(settings: Settings, tables: Table[], target: IpAddress, outward: string): Blocker[] {
  const { device } = settings.forwarder;
  const source = anyPeerAddresses(settings).find((address) => ipFamily(address) === ipFamily(target))!;
  const common = { direction: "through", protocol: "tcp", targetPort: HTTPS_PORT } as const;
  const packets: TestPacket[] = [
    { ...common, device, outward, source, target, state: "new" },
    { ...common, device: outward, outward: device, source: target, target: source, state: "established" },
  ];
  return packets.flatMap((packet) => blockersOf(tables, packet));
}

function checkOffers(settings: Settings, firewall: Firewall): Finding[] {
  const { routing: { offer }, forwarder: { device } } = settings;
  const tables = firewall.tables.filter(({ name }) => !name.startsWith("hipnet_"));
  if (offer.length === 0) return [];
  const kernel = new Rtnetlink();
  const names = new Map<number | undefined, string>(kernel.links().map(({ index, name }) => [index, name]));
  const outcomes = offer.slice(0, MAX_OFFERS_TRIED).map((subnet) => {
    const ways = (subnet === INTERNET ? ON_THE_INTERNET : [hostIn(subnet)])
      .map((target) => ({ target, outward: names.get(kernel.interfaceTowards(target)) })).filter(({ outward }) =>
        outward !== undefined
      );
    return {
      subnet,
      ways,
      blockers: ways.flatMap((way) => forwardBlockers(settings, tables, way.target, way.outward!)),
    };
  });
  const findings = outcomes.filter(({ ways }) => ways.length === 0).map(({ subnet }) =>
    fail(
      "gateway",
      `this host offers ${subnet}, but has no route there`,
      `connect it, or run "hipnet offer --withdraw ${subnet}"`,
    )
  );
  const blocked = outcomes.filter(({ blockers }) => blockers.length > 0);
  if (blocked.length > 0) {
    const blockers = blocked.flatMap(({ blockers }) => blockers);
    const { chains, fix } = explainBlockers(blockers, { direction: "through", device });
    const text = `what this host forwards between ${device} and ${
      blocked.map(({ subnet }) => subnet).join(", ")
    } is dropped by ${chains}`;
    findings.push(
      blockers.some(({ certain }) => certain)
        ? fail("firewall", text, fix)
        : warn("firewall", `${text}, unless a rule that doctor cannot judge lets it pass`, fix),
    );
  }
  if (findings.length > 0 || firewall.unread) return findings;
  return [ok("gateway", "this host has a route to what it offers, and no firewall rule drops what it forwards")];
}

function checkRoutes({ routes, routing_problems }: RoutingStatus): Finding[] {
  if (routing_problems.length > 0) {
    return routing_problems.map((text) =>
      explained(text.startsWith(OVERLAP) ? warn : fail, "subnets", text, 'see "hipnet status"')
    );
  }
  const answering = new Set(routes.flatMap(({ gateway, state }) => state === "up" && gateway ? gateway : []));
  return answering.size > 0 ? [ok("subnets", `the gateways in use answer: ${[...answering].join(", ")}`)] : [];
}

export function checkRouting(settings: Settings, firewall: Firewall, status?: RoutingStatus): Finding[] {
  return [
    ...checkOffers(settings, firewall),
    ...checkRoutes(status ?? { routes: [], offers: [], routing_problems: [exitLeftBehind() ?? []].flat() }),
  ];
}
