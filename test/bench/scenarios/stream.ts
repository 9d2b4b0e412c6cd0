import { iperf } from "../iperf.ts";
import { BARE_LINK, openTunnel, openTunnels } from "../overlays.ts";
import { interleave, mapValues, median, pick, type Scenario, times, WIREGUARD } from "../scenario.ts";

export default {
  title: "One TCP stream",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const tunnels = await openTunnels(stack, options);
    const bare = stack.use(await openTunnel(BARE_LINK, options));
    const { [BARE_LINK]: bareLoads, ...loads } = await interleave(options.runs(5), {
      ...mapValues(tunnels, (tunnel) => () => iperf(tunnel, options.seconds)),
      [BARE_LINK]: () => iperf(bare, 1),
    });
    const bareSpeed = median(bareLoads.map((load) => load.gigabits));
    return [
      {
        figure: "Over UDP",
        unit: "Gbit/s",
        samples: pick(loads, (load) => load.gigabits),
        target: times("≥", 2, WIREGUARD),
      },
      { figure: "CPU time of both ends", unit: "s per GB", samples: pick(loads, (load) => load.cpuPerGigabyte) },
      {
        figure: `Share of the bare link's ${bareSpeed.toFixed(1)} Gbit/s`,
        unit: "%",
        samples: pick(loads, (load) => 100 * load.gigabits / bareSpeed),
      },
    ];
  },
} satisfies Scenario;
