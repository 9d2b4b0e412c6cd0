import { ping, sleep } from "../../e2e/lab/mod.ts";
import { openTunnel } from "../overlays.ts";
import {
  HIPNET,
  interleave,
  median,
  NEBULA,
  type Options,
  pick,
  type Scenario,
  times,
  WIREGUARD,
} from "../scenario.ts";

/** About as soon after a start as a person could type a command. */
const PAUSE = 300;

async function roundTrips(overlay: string, options: Options): Promise<{ first: number; idle: number }> {
  await using tunnel = await openTunnel(overlay, options);
  await sleep(PAUSE);
  const first = await ping(tunnel.alice.host, tunnel.bob.address);
  const output = await tunnel.alice.host.run(`ping -n -c 50 -i 0.02 ${tunnel.bob.address}`);
  return { first, idle: median([...output.matchAll(/time=([\d.]+)/g)].map(([, time]) => Number(time))) };
}

export default {
  title: "Round trips",
  async run(options) {
    const runs = Object.fromEntries([HIPNET, ...options.rivals].map((name) => [name, () => roundTrips(name, options)]));
    const samples = await interleave(options.runs(5), runs);
    return [
      {
        figure: "First ping, both hosts freshly started",
        unit: "ms",
        samples: pick(samples, (s) => s.first),
        target: times("≤", 8, WIREGUARD),
      },
      {
        figure: "Ping, idle",
        unit: "ms",
        samples: pick(samples, (s) => s.idle),
        target: times("≤", 1, WIREGUARD, NEBULA),
      },
    ];
  },
} satisfies Scenario;
