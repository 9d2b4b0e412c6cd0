import { Lab } from "../../e2e/lab/mod.ts";
import { releases, useRelease } from "../../e2e/lab/release.ts";
import { iperf } from "../iperf.ts";
import { atLeast, HIPNET, interleave, median, pick, type Scenario } from "../scenario.ts";

export default {
  title: "One TCP stream between two HITs, beside the last release",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const open = async (commit?: string) => {
      const nodes = await stack.use(new Lab()).pair({ settings: options.settings, start: false });
      const [alice, bob] = await Promise.all([nodes.alice, nodes.bob].map(async (node) => {
        if (commit) useRelease(node, commit);
        await node.start();
        return { host: node.host, address: node.hit };
      }));
      return () => iperf({ alice, bob }, options.seconds);
    };
    const loads = await interleave(options.runs(5), {
      now: await open(),
      released: await open(Object.values(releases).at(-1)),
    });
    const { now, released } = pick(loads, (load) => load.gigabits);
    const cpu = pick(loads, (load) => load.cpuPerGigabyte);
    return [
      { figure: "This checkout", unit: "Gbit/s", samples: { [HIPNET]: now } },
      { figure: "The release", unit: "Gbit/s", samples: { [HIPNET]: released } },
      {
        figure: "This checkout as a share of the release",
        unit: "%",
        samples: { [HIPNET]: now.map((speed) => 100 * speed / median(released)) },
        target: atLeast(97),
      },
      { figure: "CPU time of this checkout", unit: "s per GB", samples: { [HIPNET]: cpu.now } },
      { figure: "CPU time of the release", unit: "s per GB", samples: { [HIPNET]: cpu.released } },
    ];
  },
} satisfies Scenario;
