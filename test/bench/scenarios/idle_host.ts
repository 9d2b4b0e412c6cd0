import { findProgram } from "../../../cli/node/privileges.ts";
import { type Host, hostUsage, ping, sleep, withLab } from "../../e2e/lab/mod.ts";
import { atMost, HIPNET, type Row, type Scenario, type Target } from "../scenario.ts";

/** Other processes that run the same files, as the benchmark itself does, would bear a share of their pages. */
async function useOwnExecutables(host: Host): Promise<void> {
  for (const program of [Deno.execPath(), findProgram("nats-server", "nats-server")]) {
    await host.run(["sh", "-c", 'cp "$1" . && mount --bind "${1##*/}" "$1"', "sh", program]);
  }
}

const numberIn = (file: string, pattern: RegExp): number => Number(pattern.exec(Deno.readTextFileSync(file))![1]);
const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);

/** Returns a function that tells how much a number in this file has grown since, over all threads of the host. */
function growth(host: Host, file: string, pattern: RegExp): () => number {
  const read = () =>
    hostUsage(host).flatMap(({ pid }) =>
      Array.from(Deno.readDirSync(`/proc/${pid}/task`), ({ name }): [string, number] => [
        name,
        numberIn(`/proc/${pid}/task/${name}/${file}`, pattern),
      ])
    );
  const before = new Map(read());
  return () => sum(read().map(([thread, now]) => now - (before.get(thread) ?? 0)));
}

const row = (figure: string, unit: string, samples: number[], target?: Target): Row => ({
  figure,
  unit,
  samples: { [HIPNET]: samples },
  target,
});

export default {
  title: "A whole idle host, NATS included",
  run: (options) =>
    withLab(async (lab) => {
      const { alice, bob } = await lab.pair({ settings: options.settings, start: false });
      await useOwnExecutables(alice.host);
      await bob.start();
      const starts = [];
      for (let run = 0; run < options.runs(5); run++) {
        if (run > 0) await alice.stop();
        const start = performance.now();
        await alice.start();
        starts.push((performance.now() - start) / 1000);
      }

      await ping(alice.host, bob.hit);
      await sleep(2500 * options.seconds);
      const seconds = 30 * options.seconds;
      // A thread that gives up the processor by itself has to be woken again.
      const counters = [
        growth(alice.host, "status", /^voluntary_ctxt_switches:\s+(\d+)/m),
        growth(alice.host, "schedstat", /^(\d+)/),
      ];
      await sleep(1000 * seconds);
      const [wakeUps, cpuNanos] = counters.map((grown) => grown() / seconds);

      // A second node would bear half of the pages of the libraries that the two share.
      await bob.stop();
      const maps = hostUsage(alice.host).map(({ pid }) => `/proc/${pid}/smaps_rollup`);
      const megabytes = (field: string) =>
        sum(maps.map((file) => numberIn(file, new RegExp(`^${field}: +(\\d+)`, "m")))) * 1024 / 1e6;
      return [
        row("Ready after", "s", starts, atMost(1.5)),
        row("Memory (PSS)", "MB", [megabytes("Pss")], atMost(130)),
        row("Of that, pages of executables and libraries", "MB", [megabytes("Pss_File")]),
        row("CPU with one association", "% of a core", [100 * cpuNanos / 1e9], atMost(1)),
        row("Wake-ups with one association", "per second", [wakeUps], atMost(5)),
      ];
    }),
} satisfies Scenario;
