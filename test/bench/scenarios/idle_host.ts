import { hostUsage, ping, sleep, withLab } from "../../e2e/lab/mod.ts";
import { cpuSeconds } from "../iperf.ts";
import { atMost, HIPNET, type Scenario } from "../scenario.ts";

export default {
  title: "A whole idle host, NATS included",
  run: (options) =>
    withLab(async (lab) => {
      const { alice, bob } = await lab.pair({ settings: options.settings, start: false });
      const starts = [];
      for (let run = 0; run < options.runs(5); run++) {
        if (run > 0) await alice.stop();
        const start = performance.now();
        await alice.start();
        starts.push((performance.now() - start) / 1000);
      }

      await bob.start();
      await ping(alice.host, bob.hit);
      await sleep(1000 * options.seconds);
      const [before, seconds] = [cpuSeconds(alice.host), 8 * options.seconds];
      await sleep(1000 * seconds);
      const cpu = 100 * (cpuSeconds(alice.host) - before) / seconds;

      // A second node on the machine would bear half of the pages that the two share.
      await bob.stop();
      const memory = hostUsage(alice.host).reduce((sum, { pssBytes }) => sum + pssBytes / 1e6, 0);
      return [
        { figure: "Ready after", unit: "s", samples: { [HIPNET]: starts }, target: atMost(1.5) },
        { figure: "Memory (PSS)", unit: "MB", samples: { [HIPNET]: [memory] }, target: atMost(200) },
        { figure: "CPU with one association", unit: "% of a core", samples: { [HIPNET]: [cpu] }, target: atMost(1) },
      ];
    }),
} satisfies Scenario;
