import { ipsecMbDirectory } from "../../e2e/lab/processor.ts";
import { iperf, type Load } from "../iperf.ts";
import { BARE_LINK, openTunnel, openTunnels, type Tunnel } from "../overlays.ts";
import { HIPNET, interleave, mapValues, median, pick, type Scenario, times, WIREGUARD } from "../scenario.ts";

/** The library and version that a running node says it uses. */
async function gcmLibrary({ alice }: Tunnel): Promise<string> {
  const { cipher_library: library } = (await alice.node!.status()).forwarder as { cipher_library: string };
  return library.match(/ipsec-mb \S+/)?.[0] ?? library.split(" ", 2).join(" ");
}

export default {
  title: "One TCP stream",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const tunnels = await openTunnels(stack, options);
    const bare = stack.use(await openTunnel(BARE_LINK, options));
    const onIpsecMb1 = stack.use(
      await openTunnel(HIPNET, options, { env: { LD_LIBRARY_PATH: ipsecMbDirectory(1) ?? "" } }),
    );
    const onLibcrypto = stack.use(await openTunnel(HIPNET, options, { env: { LD_LIBRARY_PATH: "" } }));
    const { [BARE_LINK]: bareLoads, older, plain, ...loads } = await interleave(options.runs(5), {
      ...mapValues(
        { ...tunnels, older: onIpsecMb1, plain: onLibcrypto },
        (tunnel) => () => iperf(tunnel, options.seconds),
      ),
      [BARE_LINK]: () => iperf(bare, 1),
    });
    const speed = async (tunnel: Tunnel, own: Load[]) => ({
      figure: `AES-GCM on ${await gcmLibrary(tunnel)}`,
      unit: "Gbit/s",
      samples: pick({ ...loads, [HIPNET]: own }, (load) => load.gigabits),
    });
    const bareSpeed = median(bareLoads.map((load) => load.gigabits));
    return [
      { ...await speed(tunnels[HIPNET], loads[HIPNET]), target: times("≥", 2.5, WIREGUARD) },
      { figure: "CPU time of both ends", unit: "s per GB", samples: pick(loads, (load) => load.cpuPerGigabyte) },
      {
        figure: `Share of the bare link's ${bareSpeed.toFixed(1)} Gbit/s`,
        unit: "%",
        samples: pick(loads, (load) => 100 * load.gigabits / bareSpeed),
      },
      await speed(onIpsecMb1, older),
      await speed(onLibcrypto, plain),
    ];
  },
} satisfies Scenario;
