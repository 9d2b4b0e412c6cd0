import { Lab, ping } from "../../e2e/lab/mod.ts";
import { onlyHttps } from "../../e2e/lab/tcp_only.ts";
import { iperf } from "../iperf.ts";
import { openTunnel, type Tunnel } from "../overlays.ts";
import {
  atMost,
  HIPNET,
  interleave,
  mapValues,
  NEBULA,
  type Options,
  pick,
  type Scenario,
  times,
} from "../scenario.ts";

/** Alice and Bob on the rivals' topology, with a router that passes only TCP 443. Nothing has been sent yet. */
async function openOverWebSocket({ settings }: Options): Promise<Tunnel> {
  const lab = new Lab();
  try {
    const nodes = [await lab.node("alice", settings), await lab.node("bob", settings)];
    const { address } = nodes[1].host;
    nodes[0].configure({ peers: [nodes[1].asPeer({ addresses: [address, `wss://${address}`] })] });
    nodes[1].configure({ peers: [nodes[0].asPeer()], websocket: { listen: "[::]:443" } });
    await onlyHttps(await lab.internet());
    await Promise.all(nodes.map((node) => node.start()));
    const [alice, bob] = nodes.map((node) => ({ host: node.host, address: node.hit, node }));
    return { lab, alice, bob, [Symbol.asyncDispose]: () => lab[Symbol.asyncDispose]() };
  } catch (error) {
    await lab[Symbol.asyncDispose]();
    throw error;
  }
}

export default {
  title: "Where only TCP 443 is open, beside Nebula over open UDP",
  async run(options) {
    const firstPings: number[] = [];
    for (let i = 0; i < options.runs(5); i++) {
      await using fresh = await openOverWebSocket(options);
      firstPings.push(await ping(fresh.alice.host, fresh.bob.address));
    }
    await using stack = new AsyncDisposableStack();
    const tunnels: Record<string, Tunnel> = { [HIPNET]: stack.use(await openOverWebSocket(options)) };
    if (options.rivals.includes(NEBULA)) tunnels[NEBULA] = stack.use(await openTunnel(NEBULA, options));
    const loads = await interleave(
      options.runs(5),
      mapValues(tunnels, (tunnel) => () => iperf(tunnel, options.seconds)),
    );
    return [
      {
        figure: "First ping, the service not yet started",
        unit: "ms",
        samples: { [HIPNET]: firstPings },
        target: atMost(2000),
      },
      {
        figure: "One TCP stream",
        unit: "Gbit/s",
        samples: pick(loads, (load) => load.gigabits),
        target: times("≥", 0.5, NEBULA),
      },
    ];
  },
} satisfies Scenario;
