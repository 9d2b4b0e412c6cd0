import { probeAnswered, sasHeld, sendProbe, sourceChanged, traffic } from "../../shared/bus/contract/forwarder.ts";
import { pathVerified, peerLocators } from "../../shared/bus/contract/mobility.ts";
import { associationChanged } from "../../shared/bus/contract/signaling.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { HIP_UDP_PORT, type Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import type { Counters } from "../../shared/runtime/counters.ts";
import { nothing, RehearsalContext } from "../../shared/runtime/rehearsal_context.ts";
import type { EdgeMeans } from "./host/edge.ts";
import { Mobility } from "./mobility.ts";

const addressNumber = (last: number): IpAddress => `192.0.2.${last}` as IpAddress;
const pathTo = (remote: number, local: number): Path => (
  { remote: { address: addressNumber(remote), port: HIP_UDP_PORT }, local: addressNumber(local), ifindex: 1 }
);

const NO_EDGE: EdgeMeans = {
  newDns64Lookup: () => {
    throw new Error("the rehearsal has IPv4, and needs no NAT64");
  },
  openGateway: () => {
    throw new Error("the rehearsal maps no port");
  },
};

/**
 * Takes an imaginary association through a move of each host, with nothing sent. Cold, the first real one would
 * compile this code while its first packets want the processor ("Tuning" in docs/performance.md). Returns the rehearsal's counters.
 */
export function warmUp({ settings, random }: Pick<Context, "settings" | "random">): Counters {
  const everywhere = { ...settings.mobility, include: [], exclude: [], port_mapping: false };
  const context = new RehearsalContext({ ...settings, mobility: everywhere }, random);
  const { send } = context.bus;
  const settle = (): void => context.settle(1000);
  let own = 1;
  const mobility = new Mobility(context, {
    links: () => [{ index: 1, name: "rehearsal", running: true }],
    addresses: () => [{ ifindex: 1, address: addressNumber(own), tentative: false, deprecated: false }],
    route: () => ({ ifindex: 1, metric: 0, leavesHost: true }),
    reversePathFilter: () => 0,
    watch: nothing,
  }, NO_EDGE);
  context.bus.on(sendProbe, (probe) => send(probeAnswered, probe));

  const key = { local: "2001:22::1" as Hit, peer: "2001:22::2" as Hit, exchange: "rehearsal" };
  const terms = {
    initiator: true,
    announced: [],
    dhGroup: 7,
    espSuite: 13,
    signalingMode: "default" as const,
    rekeys: 0,
  };
  send(sasHeld, { forwarder: "rehearsal", associations: [] });
  send(associationChanged, {
    ...key,
    state: "ESTABLISHED",
    session: { ...key, ...terms, path: pathTo(2, own), pairs: [{ pair: 0 }] },
  });
  settle();
  send(traffic, { associations: [{ ...key, sent: 1, received: 1 }] });
  settle();
  own = 3;
  mobility.reload();
  const path = pathTo(4, own);
  send(sourceChanged, { ...key, pair: 0, path });
  send(peerLocators, {
    ...key,
    path,
    locators: [{ address: path.remote.address, traffic: "both", preferred: true, lifetime: 60 }],
  });
  send(pathVerified, { ...key, path, nominated: false });
  settle();
  return context.counters;
}
