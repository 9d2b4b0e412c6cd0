import { iperf } from "../iperf.ts";
import { openTunnel, openTunnels } from "../overlays.ts";
import { HIPNET, interleave, mapValues, pick, type Scenario, times, WIREGUARD } from "../scenario.ts";

export default {
  title: "16 TCP streams",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const tunnels = {
      ...await openTunnels(stack, options),
      workers: stack.use(await openTunnel(HIPNET, options, { settings: { forwarder: { workers: 2 } } })),
    };
    const runs = mapValues(tunnels, (tunnel) => () => iperf(tunnel, options.seconds, "--parallel 16"));
    const { workers, ...samples } = pick(await interleave(options.runs(5), runs), (load) => load.gigabits);
    return [
      { figure: "All streams together", unit: "Gbit/s", samples, target: times("≥", 1.5, WIREGUARD) },
      { figure: "With two workers", unit: "Gbit/s", samples: { ...samples, [HIPNET]: workers } },
    ];
  },
} satisfies Scenario;
