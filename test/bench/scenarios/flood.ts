import { fileURLToPath } from "node:url";
import { hostUsage, ping, Pinger, sleep, withLab } from "../../e2e/lab/mod.ts";
import { atLeast, atMost, HIPNET, type Scenario } from "../scenario.ts";

const PER_SECOND = 20_000;
const FLOOD = [
  Deno.execPath(),
  "run",
  "-A",
  "--unstable-net",
  fileURLToPath(new URL("../i1_flood.ts", import.meta.url)),
];

export default {
  title: "Under a flood of I1s from changing HITs",
  run: (options) =>
    withLab(async (lab) => {
      const { alice, bob } = await lab.pair({ settings: options.settings, start: false });
      const carol = await lab.node("carol", { peers: [bob.asPeer()] });
      const stranger = await lab.linkedHost("stranger");
      bob.configure({ peers: [alice.asPeer(), carol.asPeer()] });
      await Promise.all([alice, bob, carol].map((node) => node.start()));
      const memory = () => hostUsage(bob.host).reduce((sum, { pssBytes }) => sum + pssBytes / 1e6, 0);

      const third = 15 * options.seconds;
      const pinger = await Pinger.start(alice.host, bob.hit, 10);
      const flood = stranger.spawn([...FLOOD, bob.hit, bob.host.address, `${PER_SECOND}`, `${3 * third}`]);
      const [startedAt, atRest] = [performance.now(), memory()];
      await sleep(1000 * third);
      const early = memory();
      const connections = [];
      while (flood.running && connections.length < options.runs(5)) {
        connections.push(await ping(carol.host, bob.hit).catch(() => Infinity));
        await carol.cli("close", "bob");
      }
      await sleep(Math.max(0, startedAt + 2000 * third - performance.now()));
      const middle = memory();
      const rate = Number(await flood.succeed(10_000 * third));
      const late = memory();
      const { lost, received } = await pinger.stop();

      const one = (value: number) => ({ [HIPNET]: [value] });
      return [
        { figure: "I1s sent", unit: "per second", samples: one(rate), target: atLeast(0.99 * PER_SECOND) },
        { figure: "Memory before", unit: "MB", samples: one(atRest) },
        { figure: `Memory after ${third} s`, unit: "MB", samples: one(early) },
        { figure: `Memory after ${2 * third} s`, unit: "MB", samples: one(middle) },
        { figure: `Memory after ${3 * third} s`, unit: "MB", samples: one(late) },
        { figure: "An established peer's pings answered", unit: "%", samples: one(100 * received / (lost + received)) },
        { figure: "A listed peer connects in", unit: "ms", samples: { [HIPNET]: connections }, target: atMost(2000) },
      ];
    }),
} satisfies Scenario;
