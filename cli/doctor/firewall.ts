import type { Settings } from "../../shared/config/settings.ts";
import { type IpAddress, ipFamily } from "../../shared/net/ip.ts";
import { explainBlockers, type Firewall } from "../firewall/firewall.ts";
import { type Blocker, blockersOf, type Table, type TestPacket } from "../firewall/ruleset.ts";
import { anyPeerAddresses } from "../status/routes.ts";
import type { Status } from "../status/report.ts";
import { explained, fail, type Finding, ok, skip, warn } from "./finding.ts";

/** Stands for every port that no rule names. */
const UNNAMED_PORT = 29_173;
const MAX_PORTS_TRIED = 256;
const MAX_PORTS_SHOWN = 8;
const MAX_PEERS_TRIED = 16;
/** Addresses for documentation, which stand for any host on the internet. */
const strangers = { 4: "203.0.113.254", 6: "2001:db8:ffff::1" } as Record<4 | 6, IpAddress>;

type Known = Pick<Status, "hit" | "lsi" | "peers" | "addresses">;

/** The first packets of connections with each peer, one list for HITs and one for LSIs. */
function firstPackets(settings: Settings, direction: "in" | "out", status?: Known): TestPacket[][] {
  const [anyHit, anyLsi] = anyPeerAddresses(settings);
  const peers = (status?.peers ?? settings.peers.map(({ hit }) => ({ hit, lsi: null }))).slice(0, MAX_PEERS_TRIED);
  const between = (own: IpAddress, others: IpAddress[], any: IpAddress): TestPacket[] =>
    (others.length > 0 ? others : [any]).map((peer) => ({
      direction,
      device: settings.forwarder.device,
      ...direction === "in" ? { source: peer, target: own } : { source: own, target: peer },
      protocol: "tcp",
      targetPort: UNNAMED_PORT,
      state: "new",
    }));
  return [
    between(status?.hit ?? anyHit, peers.map(({ hit }) => hit), anyHit),
    between(status?.lsi as IpAddress ?? anyLsi, peers.flatMap(({ lsi }) => lsi as IpAddress ?? []), anyLsi),
  ];
}

/** The same packet, exchanged with a host on the internet by some other device. */
function withStranger(packet: TestPacket): TestPacket {
  const stranger = strangers[ipFamily(packet.target)];
  return { ...packet, device: "uplink", source: stranger, target: stranger };
}

interface Passage {
  /** The chains that drop a connection to a port that no rule names. */
  readonly blockers: Blocker[];
  /** Such as "tcp/22". */
  readonly openPorts: string[];
  /** Some port is open in the tunnel and not outside it, so the firewall was written with the tunnel in mind. */
  readonly deliberate: boolean;
}

function passageOf(tables: Table[], packets: TestPacket[]): Passage {
  const passes = (packet: TestPacket): boolean => blockersOf(tables, packet).length === 0;
  if (packets.some(passes)) return { blockers: [], openPorts: [], deliberate: false };
  const ports = [...new Set(tables.flatMap(({ ports }) => ports))].slice(0, MAX_PORTS_TRIED);
  const open = ports.flatMap((targetPort) =>
    (["tcp", "udp"] as const).flatMap((protocol) =>
      packets.map((packet) => ({ ...packet, protocol, targetPort })).find(passes) ?? []
    )
  );
  const tunnelOnly = open.filter((packet) => !passes(withStranger(packet)));
  // The UDP ports that are open to all are those of DHCP and of hipnet itself, which say nothing about programs.
  const useful = open.filter((packet) => packet.protocol === "tcp" || tunnelOnly.includes(packet));
  return {
    blockers: blockersOf(tables, packets[0]),
    openPorts: useful.map(({ protocol, targetPort }) => `${protocol}/${targetPort}`),
    deliberate: tunnelOnly.length > 0,
  };
}

function tunnel(settings: Settings, tables: Table[], direction: "in" | "out", status?: Known): Finding[] {
  const { device } = settings.forwarder;
  const passages = firstPackets(settings, direction, status).map((packets) => passageOf(tables, packets));
  const [byHit, byLsi] = passages;
  const unwanted = passages.filter(({ blockers, deliberate }) => blockers.length > 0 && !deliberate);
  const blockers = (unwanted.length > 0 ? unwanted : passages).flatMap((passage) => passage.blockers);
  if (blockers.length === 0) return [];
  const { chains, fix } = explainBlockers(blockers, { direction, device });
  const open = [...new Set((unwanted.length > 0 ? unwanted : passages).flatMap(({ openPorts }) => openPorts))];
  const certain = blockers.some((blocker) => blocker.certain);
  const text = [
    `connections that ${direction === "in" ? "come in" : "go out"} by ${device}`,
    unwanted.length === 1 ? ` between ${unwanted[0] === byLsi ? "LSIs" : "HITs"}` : "",
    ` are dropped by ${chains}`,
    open.length > 0 ? `, except to ${open.slice(0, MAX_PORTS_SHOWN).join(", ")}` : "",
    open.length > MAX_PORTS_SHOWN ? " and more" : "",
    certain ? "" : ", unless a rule that doctor cannot judge lets them pass",
  ].join("");
  if (unwanted.length === 0) return [ok("firewall", text)];
  // A rendezvous server does its work without any program behind the device.
  const fatal = unwanted.includes(byHit) && open.length === 0 && certain && !settings.rendezvous.serve;
  return [(fatal ? fail : warn)("firewall", text, fix)];
}

function hipPort({ port, transport, rendezvous }: Settings, tables: Table[], status?: Known): Finding[] {
  if (transport === "ip") return [];
  const outcomes = (status?.addresses ?? []).map(({ address, interface: device }) => {
    const [source, target] = [strangers[ipFamily(address as IpAddress)], address as IpAddress];
    const packet = {
      direction: "in",
      device,
      source,
      target,
      protocol: "udp",
      targetPort: port,
      state: "new",
    } as const;
    return blockersOf(tables, packet).filter(({ certain }) => certain);
  });
  if (outcomes.length === 0 || outcomes.some((blockers) => blockers.length === 0)) return [];
  const { chains, fix } = explainBlockers(outcomes.flat(), { direction: "in", udpPort: port });
  const text = `UDP port ${port} is closed to unknown addresses by ${chains}, so peers there cannot call this host`;
  return [warn("firewall", rendezvous.serve ? `${text} or register with it` : text, fix)];
}

/** Follows the packets that programs and peers would send through the firewall's rules as they are now. */
export function checkFirewall(settings: Settings, { tables, unread }: Firewall, status?: Known): Finding[] {
  const findings = [
    ...tunnel(settings, tables, "in", status),
    ...tunnel(settings, tables, "out", status),
    ...hipPort(settings, tables, status),
    ...unread ? [explained(skip, "firewall", `not all of it was examined: ${unread}`, "list it by hand")] : [],
  ];
  const text = `it lets connections in and out by ${settings.forwarder.device}`;
  return findings.length > 0 ? findings : [ok("firewall", text)];
}
