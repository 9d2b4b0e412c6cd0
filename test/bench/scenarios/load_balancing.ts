import { type Lab, ping, shape, sleep } from "../../e2e/lab/mod.ts";
import { uplinks } from "../gaps.ts";
import { iperf } from "../iperf.ts";
import { openTunnel, openTunnels } from "../overlays.ts";
import { atLeast, HIPNET, interleave, mapValues, median, pick, type Scenario } from "../scenario.ts";

const shaped = (...links: 4[][]) => async (lab: Lab) => {
  const hosts = await uplinks(...links)(lab);
  for (const link of hosts[0].links) await shape(link, "200mbit");
  return hosts;
};

export default {
  title: "16 TCP streams over two links of 200 Mbit/s, with load balancing on",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const tunnels = {
      ...await openTunnels(stack, options, {
        hosts: shaped([4], [4]),
        settings: { mobility: { load_balancing: true } },
      }),
      single: stack.use(await openTunnel(HIPNET, options, { hosts: shaped([4]) })),
    };
    for (const { alice, bob } of Object.values(tunnels)) await ping(alice.host, bob.address);
    await sleep(1000);
    const runs = mapValues(tunnels, (tunnel) => () => iperf(tunnel, options.seconds, "--parallel 16"));
    const { single, ...samples } = pick(await interleave(options.runs(3), runs), (load) => 1000 * load.gigabits);
    return [
      { figure: "Both links", unit: "Mbit/s", samples },
      { figure: "One link alone", unit: "Mbit/s", samples: { [HIPNET]: single } },
      {
        figure: "Gain",
        unit: "times",
        samples: { [HIPNET]: samples[HIPNET].map((speed) => speed / median(single)) },
        target: atLeast(1.7),
      },
    ];
  },
} satisfies Scenario;
