import { delayLine } from "../../e2e/lab/delay_line.ts";
import { ping, sleep } from "../../e2e/lab/mod.ts";
import { openTunnel } from "../overlays.ts";
import { atMost, HIPNET, interleave, median, type Options, type Row, type Scenario } from "../scenario.ts";

const ROUND_TRIP = 40;
/** Long enough for the responder to have its next R1, and for the work after a start to be done. */
const PAUSE = 300;

/** First pings with and without hybrid keys, in turn, between hosts that have closed their association each time. */
async function firstPings(options: Options, roundTrip: number, runs: number): Promise<Record<string, number[]>> {
  await using stack = new AsyncDisposableStack();
  const contender = async (post_quantum: string) => {
    const { alice, bob } = stack.use(await openTunnel(HIPNET, options, { settings: { crypto: { post_quantum } } }));
    if (roundTrip > 0) await delayLine(alice.host.links[0], { roundTrip });
    await ping(alice.host, bob.host.address);
    return async () => {
      await sleep(PAUSE);
      const time = await ping(alice.host, bob.address);
      await alice.node!.cli("close", "bob");
      return time;
    };
  };
  return await interleave(runs, { hybrid: await contender("prefer"), classical: await contender("off") });
}

function rows(
  { hybrid, classical }: Record<string, number[]>,
  link: string,
  added: Omit<Row, "samples">,
  scale = 1,
): Row[] {
  return [
    { figure: `First ping${link}, classical`, unit: "ms", samples: { [HIPNET]: classical } },
    { figure: `First ping${link}, hybrid`, unit: "ms", samples: { [HIPNET]: hybrid } },
    { ...added, samples: { [HIPNET]: [(median(hybrid) - median(classical)) / scale] } },
  ];
}

export default {
  title: "What hybrid keys cost",
  async run(options) {
    const near = await firstPings(options, 0, options.runs(15));
    const far = await firstPings(options, ROUND_TRIP, options.runs(5));
    return [
      ...rows(near, "", { figure: "Added to the median", unit: "ms", target: atMost(2) }),
      ...rows(
        far,
        ` on a ${ROUND_TRIP} ms link`,
        { figure: "Added there", unit: "round trips", target: atMost(0.25) },
        ROUND_TRIP,
      ),
    ];
  },
} satisfies Scenario;
