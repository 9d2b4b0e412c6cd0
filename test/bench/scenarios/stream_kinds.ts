import { ping } from "../../e2e/lab/mod.ts";
import { iperf } from "../iperf.ts";
import { openTunnel, openTunnels } from "../overlays.ts";
import { HIPNET, interleave, mapValues, pick, type Scenario, times, WIREGUARD } from "../scenario.ts";

export default {
  title: "One TCP stream by other ways, beside the rivals' only way",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const { [HIPNET]: usual, ...rivals } = await openTunnels(stack, options);
    await ping(usual.alice.host, usual.bob.address);
    const { lsi } = (await usual.alice.node!.peer(usual.bob.node!))!;
    const tunnels = {
      ...rivals,
      lsi: { alice: usual.alice, bob: { ...usual.bob, address: String(lsi) } },
      ip: stack.use(await openTunnel(HIPNET, options, { settings: { transport: "ip" } })),
    };
    const loads = await interleave(
      options.runs(5),
      mapValues(tunnels, (tunnel) => () => iperf(tunnel, options.seconds)),
    );
    const { lsi: byLsi, ip, ...others } = pick(loads, (load) => load.gigabits);
    return [
      { figure: "By LSI", unit: "Gbit/s", samples: { [HIPNET]: byLsi, ...others }, target: times("≥", 1.5, WIREGUARD) },
      {
        figure: "Over plain IP",
        unit: "Gbit/s",
        samples: { [HIPNET]: ip, ...others },
        target: times("≥", 0.5, WIREGUARD),
      },
    ];
  },
} satisfies Scenario;
