/** Which ways out this network offers: UDP, IPv6, NAT64, a port mapping, and TCP 443. */
import type { NetworkStatus } from "../../shared/bus/contract/network.ts";
import type { Destination } from "../../shared/bus/contract/resolver.ts";
import type { PeerSettings } from "../../shared/config/sections/peers.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Directory } from "../../shared/dns/directory.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { ipFamily, parseIp } from "../../shared/net/ip.ts";
import { formatEndpoint, HIP_UDP_PORT } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import type { ObservedEdge } from "./edge.ts";
import { type Finding, ok, skip, warn } from "./finding.ts";
import { Probe } from "./probe.ts";
import { checkWebSockets } from "./web_sockets.ts";

const PATIENCE: Millis = 500;
const MAX_HOSTS = 4;
const MAX_ADDRESSES = 4;

/** A host that should answer an I1 from this one. */
type Witness = Pick<PeerSettings, "name" | "hit" | "addresses" | "identity">;

interface Attempt {
  readonly name: string;
  readonly where: string;
  readonly way: "IPv4" | "IPv6" | "NAT64";
  readonly answered: boolean;
}

export interface Surroundings {
  readonly directory: Directory;
  readonly edge: ObservedEdge;
  readonly networks: readonly NetworkStatus[];
  ownHitFor(witness: Witness): Hit | undefined;
}

async function call(settings: Settings, witness: Witness, around: Surroundings): Promise<Attempt[]> {
  const own = around.ownHitFor(witness);
  if (!own || settings.transport === "ip") return [];
  const destinations = await new Promise<readonly Destination[]>((done) =>
    around.directory.follow(
      { addresses: witness.addresses, via: [] },
      (found) => found.complete && done(found.addresses),
    )
  );
  const translate = await around.edge.translation();
  return Promise.all(
    destinations.slice(0, MAX_ADDRESSES).map(async ({ address, port = HIP_UDP_PORT }): Promise<Attempt> => {
      const onWire = { address: translate(address), port };
      const { packet } = await new Probe(onWire, own, witness.hit, settings.crypto.dh_groups).ask(PATIENCE);
      const way = onWire.address === address ? `IPv${ipFamily(address)}` as const : "NAT64";
      return { name: witness.name, where: formatEndpoint({ address, port }), way, answered: packet !== undefined };
    }),
  );
}

const listed = (attempts: Attempt[]): string => attempts.map(({ name, where }) => `${name} at ${where}`).join(", ");

function checkUdp({ transport }: Settings, attempts: Attempt[]): Finding {
  const answer = attempts.find(({ answered }) => answered);
  if (answer) return ok("udp", `it gets out and back: ${listed([answer])} answers`);
  if (transport === "ip") return skip("udp", "the settings leave it unused", 'set transport = "auto"');
  if (attempts.length === 0) {
    return skip("udp", "it was not tried, since no hub or peer has an address for it", "join a network, or add a peer");
  }
  const fix = "if hipnet runs there, this network blocks UDP; open it, or use a WebSocket";
  return warn("udp", `nothing answers by UDP: ${listed(attempts)}`, fix);
}

function checkIpv6({ routed }: ObservedEdge, attempts: Attempt[]): Finding {
  const tried = attempts.filter(({ way }) => way === "IPv6");
  const answer = tried.find(({ answered }) => answered);
  if (answer) return ok("ipv6", `it works: ${listed([answer])} answers`);
  if (!routed[6]) return ok("ipv6", "this network offers none: there is no route to the internet");
  if (tried.length === 0) return ok("ipv6", "there is a route to the internet, and no hub or peer to try it on");
  const text = `there is a route to the internet, but nothing answers by UDP: ${listed(tried)}`;
  return warn("ipv6", text, "check those addresses, and the IPv6 firewalls at both ends");
}

/** Hubs and servers are called, or without any the first listed peers. No third party is. */
export async function checkWaysOut(settings: Settings, around: Surroundings): Promise<Finding[]> {
  const { directory, edge, networks } = around;
  const hubs = networks.flatMap(({ charter, member }) => charter.hubs.filter(({ hit }) => hit !== member.hit));
  const servers = [...hubs, ...settings.rendezvous.register_with.flatMap((name) => directory.peerByLabel(name) ?? [])];
  const witnesses = (servers.length > 0 ? servers : settings.peers).filter(({ addresses }) => addresses.length > 0);
  const translate = await edge.translation();
  const alsoAt = (host: string): string[] => [parseIp(host) ?? []].flat().map(translate).filter((to) => to !== host);
  const [webSockets, ...called] = await Promise.all([
    checkWebSockets(settings, hubs.flatMap(({ addresses }) => addresses), alsoAt),
    ...witnesses.slice(0, MAX_HOSTS).map((witness) => call(settings, witness, around)),
  ]);
  const attempts = called.flat();
  return [
    checkUdp(settings, attempts),
    checkIpv6(edge, attempts),
    await edge.checkNat64(attempts.find(({ way, answered }) => answered && way === "NAT64")?.name),
    await edge.checkMapping(),
    ...webSockets,
  ];
}
