import { ping, until } from "../../e2e/lab/mod.ts";
import { iperf } from "../iperf.ts";
import { behindNats, openTunnelViaHub } from "../rendezvous.ts";
import { atLeast, atMost, HIPNET, interleave, median, pick, type Scenario } from "../scenario.ts";

export default {
  title: "Between two NATs",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const open = async (kind: "preserving" | "random", relayed: boolean) => {
      const tunnel = stack.use(await openTunnelViaHub(options, behindNats(kind)));
      const { alice, bob } = tunnel;
      const firstPing = await ping(alice.host, bob.address);
      await until(`relayed to be ${relayed}`, async () => (await alice.node!.peer(bob.node!))?.relayed === relayed);
      return { firstPing, stream: () => iperf(tunnel, options.seconds) };
    };
    const [direct, relayed] = [await open("preserving", false), await open("random", true)];
    const loads = await interleave(options.runs(5), { direct: direct.stream, relayed: relayed.stream });
    const speeds = pick(loads, (load) => load.gigabits);
    const shares = speeds.relayed.map((speed) => 100 * speed / median(speeds.direct));
    return [
      { figure: "First ping, direct", unit: "ms", samples: { [HIPNET]: [direct.firstPing] }, target: atMost(1000) },
      { figure: "First ping, relayed", unit: "ms", samples: { [HIPNET]: [relayed.firstPing] }, target: atMost(1000) },
      { figure: "One TCP stream, direct", unit: "Gbit/s", samples: { [HIPNET]: speeds.direct } },
      { figure: "One TCP stream, relayed", unit: "Gbit/s", samples: { [HIPNET]: speeds.relayed } },
      { figure: "Relayed as a share of direct", unit: "%", samples: { [HIPNET]: shares }, target: atLeast(50) },
    ];
  },
} satisfies Scenario;
