import type { NetworkStatus } from "../../shared/bus/contract/network.ts";
import type { Destination } from "../../shared/bus/contract/resolver.ts";
import { webSocketUrls } from "../../shared/config/address.ts";
import { MIN_MTU } from "../../shared/config/sections/forwarder.ts";
import type { PeerSettings } from "../../shared/config/sections/peers.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Directory } from "../../shared/dns/directory.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { type Endpoint, formatEndpoint, HIP_UDP_PORT } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { REG_INFO } from "../../shared/wire/parameters/rendezvous.ts";
import { resolveIn } from "../client/local_directory.ts";
import type { Status } from "../status/report.ts";
import type { ObservedEdge } from "./edge.ts";
import { explained, fail, type Finding, ok, skip, warn } from "./finding.ts";
import { Probe, type Reply } from "./probe.ts";

const PATIENCE: Millis = 700;
const LEAST_MTU_PATIENCE: Millis = 100;
const ETHERNET_MTU = 1500;
/** IPv4, UDP and ESP with the default suite, less the IPv6 header that BEET leaves out. */
const OVERHEAD = 20 + 8 + 8 + 8 + 2 + 16 - 40;

interface Tried {
  readonly endpoint: Endpoint;
  readonly reply: Reply;
  readonly mtu?: number;
}

async function tryEndpoint(settings: Settings, endpoint: Endpoint, own: Hit, server: Hit): Promise<Tried> {
  const probe = new Probe(endpoint, own, server, settings.crypto.dh_groups);
  const reply = await probe.ask(PATIENCE);
  if (!reply.packet || reply.packet.type !== "R1") return { endpoint, reply };
  return { endpoint, reply, mtu: await probe.largest(Math.max(2 * reply.roundTrip, LEAST_MTU_PATIENCE), ETHERNET_MTU) };
}

function pathMtu(settings: Settings, name: string, { address }: Endpoint, mtu: number): Finding {
  const text = `packets of up to ${mtu} bytes reach ${name} at ${address}`;
  if (mtu === ETHERNET_MTU || mtu >= settings.forwarder.mtu + OVERHEAD) return ok("mtu", text);
  const fits = Math.max(MIN_MTU, (mtu & ~3) - OVERHEAD);
  const fix = "raise the MTU of the narrow link; until then hipnet finds the limit anew for each peer" +
    (fits < settings.forwarder.mtu ? `, which mtu = ${fits} under [forwarder] spares it` : "");
  return warn("mtu", `only ${text}`, fix);
}

function reachability(settings: Settings, { name }: PeerSettings, own: Hit, tried: Tried, alone: boolean): Finding[] {
  const { endpoint, reply, mtu } = tried;
  const where = `${name} at ${formatEndpoint(endpoint)}`;
  const admit = `on ${name}, run: hipnet add NAME ${own}`;
  if (!reply.packet) {
    const fix = `check its address, that hipnet runs there, and that UDP port ${endpoint.port} is open; ${admit}`;
    return [
      (alone ? fail : warn)("rendezvous", `${where} does not answer${reply.cause ? `: ${reply.cause}` : ""}`, fix),
    ];
  }
  if (mtu === undefined) return [fail("rendezvous", `${where} refuses this host`, admit)];
  const serving = reply.packet.has(REG_INFO)
    ? ok("rendezvous", `${where} answers in ${reply.roundTrip.toFixed(1)} ms`)
    : fail(
      "rendezvous",
      `${where} answers, and is no rendezvous server`,
      `on ${name}, set serve = true under [rendezvous]`,
    );
  return [serving, pathMtu(settings, name, endpoint, mtu)];
}

async function probeServer(
  settings: Settings,
  directory: Directory,
  server: PeerSettings,
  own: Hit | undefined,
  edge: ObservedEdge,
  status?: Status,
): Promise<Finding[]> {
  const { name } = server;
  if (!own) {
    return [
      skip("rendezvous", `${name} was not probed without this host's HIT`, "run this as root, once the key exists"),
    ];
  }
  if (settings.transport === "ip") {
    return [
      skip(
        "rendezvous",
        `${name} was not probed, since probes use UDP`,
        'see its registration, or set transport = "auto"',
      ),
    ];
  }
  const { hosts: [{ addresses }] } = await resolveIn(directory, name);
  if (addresses.length === 0 && webSocketUrls(server.addresses).length === 0) {
    return [fail("rendezvous", `${name} has no address`, "give it one under [[peers]], or in DNS")];
  }
  const translate = await edge.translation();
  const tried = await Promise.all(
    addresses.map(({ address, port = HIP_UDP_PORT }) =>
      tryEndpoint(settings, { address: translate(address), port }, own, server.hit)
    ),
  );
  // A server that does not answer by UDP may still be reached over a WebSocket.
  const isOverWebSocket = webSocketUrls(server.addresses).length > 0 &&
    status?.registrations.some((each) => each.server === name && each.types.length > 0);
  const alone = !isOverWebSocket && tried.every(({ reply }) => !reply.packet);
  return tried.flatMap((each) => reachability(settings, server, own, each, alone));
}

function registration(name: string, own: Hit | undefined, { registrations }: Status): Finding {
  const known = registrations.find(({ server }) => server === name);
  if (known?.types.length) return ok("rendezvous", `registered with ${name} for ${known.types.join(" and ")}`);
  const fix = `on ${name}, set serve = true under [rendezvous], and run: hipnet add NAME ${own ?? "HIT"}`;
  return explained(fail, "rendezvous", `not registered with ${name}${known?.problem ? `: ${known.problem}` : ""}`, fix);
}

/** Probes a network's other hubs. One that is down fails nothing while another answers. */
async function checkHubs(
  settings: Settings,
  directory: Directory,
  { name: network, member: self, charter, hubs: contacts }: NetworkStatus,
  edge: ObservedEdge,
  status?: Status,
): Promise<Finding[]> {
  const others = settings.transport === "ip" ? [] : charter.hubs.filter(({ hit }) => hit !== self.hit);
  const translate = await edge.translation();
  const findings = await Promise.all(others.map(async ({ hit, name, addresses }) => {
    const found = await new Promise<readonly Destination[]>((resolve) =>
      directory.follow({ addresses, via: [] }, ({ complete, addresses }) => complete && resolve(addresses))
    );
    const tried = await Promise.all(
      found.map(({ address, port = HIP_UDP_PORT }) =>
        tryEndpoint(settings, { address: translate(address), port }, self.hit, hit)
      ),
    );
    const hub = `the hub ${name} of ${network}`;
    const answering = tried.find(({ mtu }) => mtu !== undefined);
    const registered = status?.registrations.some(({ server, types }) => server === name && types.length > 0);
    if (!answering?.reply.packet) {
      const how = registered ? ", although this host is registered with it by some other way, or was until now" : "";
      const fix = `check that hipnet runs there, and that ${
        found.length > 0 ? "its UDP port is open" : "its name resolves"
      }`;
      return [warn("rendezvous", `${hub} does not answer over UDP at ${addresses.join(", ")}${how}`, fix)];
    }
    const { endpoint, reply, mtu } = answering;
    const text = `${hub} at ${formatEndpoint(endpoint)} answers in ${reply.roundTrip.toFixed(1)} ms`;
    const isWanted = contacts.some((contact) => contact.hit === hit && contact.inUse);
    return [
      isWanted && !registered
        ? warn("rendezvous", `${text}, but this host is not registered with it`, `run "hipnet doctor" on ${name}`)
        : ok("rendezvous", `${text}${registered ? ", and this host is registered with it" : ""}`),
      pathMtu(settings, name, endpoint, mtu!),
    ];
  }));
  return findings.flat();
}

/** Probes the servers that this host registers with, and its networks' hubs. */
export async function checkServers(
  settings: Settings,
  directory: Directory,
  ownHitFor: (server: PeerSettings) => Hit | undefined,
  edge: ObservedEdge,
  status?: Status,
  networks: readonly NetworkStatus[] = [],
): Promise<Finding[]> {
  const { register_with } = settings.rendezvous;
  const servers = register_with.flatMap((name) => directory.peerByLabel(name) ?? []);
  const hubs = await Promise.all(networks.map((network) => checkHubs(settings, directory, network, edge, status)));
  if (servers.length + hubs.flat().length === 0) return [ok("rendezvous", "this host registers with no server")];
  const findings = await Promise.all(servers.map(async (server) => [
    ...await probeServer(settings, directory, server, ownHitFor(server), edge, status),
    ...status && !status.missing.includes("signaling") ? [registration(server.name, ownHitFor(server), status)] : [],
  ]));
  return [...hubs.flat(), ...findings.flat()];
}
