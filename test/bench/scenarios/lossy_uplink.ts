import { Pinger, sleep, until } from "../../e2e/lab/mod.ts";
import { uplinks } from "../gaps.ts";
import { openTunnel } from "../overlays.ts";
import { atMost, HIPNET, type Options, type Row, type Scenario } from "../scenario.ts";

/** In percent. They are tried side by side. */
const LOSSES = [10, 20, 40];

/** Seconds until Alice has left her first uplink, once that loses this share of packets each way. */
async function timeToLeave(percent: number, options: Options): Promise<number> {
  await using tunnel = await openTunnel(HIPNET, options, { hosts: uplinks([4], [4]) });
  const { alice, bob } = tunnel;
  await Pinger.start(alice.host, bob.address, 200);
  await sleep(2000);
  const start = performance.now();
  await alice.host.links[0].drop({ match: `numgen random mod 100 < ${percent}` });
  await until("a handover", () => /handover/.test(alice.node!.log), { every: 20 });
  return (performance.now() - start) / 1000;
}

export default {
  title: "Leaving a lossy uplink for a clean one, under five pings a second",
  async run(options) {
    const runs: number[][] = [];
    while (runs.length < options.runs(5)) runs.push(await Promise.all(LOSSES.map((it) => timeToLeave(it, options))));
    return LOSSES.map((percent, i): Row => (
      { figure: `${percent}% loss`, unit: "s", samples: { [HIPNET]: runs.map((run) => run[i]) }, target: atMost(5) }
    ));
  },
} satisfies Scenario;
