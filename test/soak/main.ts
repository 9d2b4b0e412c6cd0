import { Command } from "commander";
import { table } from "../../cli/console/output.ts";
import { minutes } from "../../shared/runtime/clock.ts";
import { wholeNumber } from "../bench/flags.ts";
import { median } from "../bench/scenario.ts";
import { Lab, labObstacle, sleep, Transfer } from "../e2e/lab/mod.ts";
import { Random } from "../sim/rig/random.ts";
import { type Census, growth, takeCensus } from "./growth.ts";
import { NonceWatch } from "./nonces.ts";
import { LONGEST_STALL, type Span, withPath } from "./stalls.ts";
import { Timeline, timeOfDay } from "./timeline.ts";
import { troubles } from "./troubles.ts";
import { buildWorld, type Member, type World } from "./world.ts";

const BYTES_PER_SECOND = 50_000;

/** Each host meets trouble about this often. */
const TROUBLE_INTERVAL = 40_000;

/** TCP may have backed off to its longest timeout of two minutes. */
const RECOVERY = minutes(2.5);

const program = new Command("./dev soak")
  .description("Runs checksummed transfers through random moves, loss, unfriendly networks, rekeys and kills.")
  .option("--hosts <count>", "hosts, beside the two rendezvous servers", wholeNumber(2), 20)
  .option("--minutes <count>", "how long", wholeNumber(1), 20)
  .option("--seed <number>", "chooses the troubles", wholeNumber(0), Date.now() % 1e6)
  .parse();
if (labObstacle) program.error(`the soak ${labObstacle}`);
const flags = program.opts();
const timeline = new Timeline();
/** The timeline of each long stall, by the name of its file. */
const traces = new Map<string, string>();

function say(text: string): void {
  console.error(`${timeOfDay(Date.now())} ${text}`);
}

/** Makes trouble for the whole time, one at a time for each host, and takes a census after each quarter. */
async function makeTrouble(world: World): Promise<{ counts: Map<string, number>; censuses: Census[] }> {
  const random = new Random(flags.seed);
  const kinds = Object.entries(troubles).flatMap(([kind, [weight]]) => Array<string>(weight).fill(kind));
  const busy = new Map<Member, Promise<unknown>>();
  const counts = new Map(kinds.map((kind) => [kind, 0]));
  const censuses: Census[] = [];
  for (let quarter = 0; quarter < 4; quarter++) {
    for (const end = performance.now() + minutes(flags.minutes) / 4; performance.now() < end;) {
      const [victim, kind, own] = [random.pick(world.members), random.pick(kinds), random.fork()];
      busy.set(
        victim,
        Promise.resolve(busy.get(victim)).then(async () => {
          timeline.note(victim.node, `TROUBLE begins: ${kind}`);
          const done = await troubles[kind][1](victim, world, own);
          const outcome = `${kind}: ${done ?? "not possible now"}`;
          timeline.note(victim.node, `TROUBLE done: ${outcome}`);
          say(`${victim.node.name}: ${outcome}`);
          if (done) counts.set(kind, counts.get(kind)! + 1);
        }),
      );
      await sleep(random.between(0, 2 * TROUBLE_INTERVAL / flags.hosts));
    }
    censuses.push(takeCensus([...world.servers, ...world.members.map(({ node }) => node)]));
  }
  await Promise.all(busy.values());
  return { counts, censuses };
}

/** Returns what went wrong. */
async function soak(lab: Lab): Promise<string[]> {
  say(`starting ${flags.hosts} hosts and two servers; seed ${flags.seed}`);
  const startedAt = Date.now();
  const world = await buildWorld(lab, flags.hosts);
  const nodes = world.members.map(({ node }) => node);
  const watches = await Promise.all(nodes.map(({ host }) => NonceWatch.start(host)));
  const transfers = [];
  for (const [i, from] of nodes.entries()) {
    const to = nodes[(i + 1) % nodes.length];
    const transfer = await Transfer.start(from.host, to.host, to.hit, { bytesPerSecond: BYTES_PER_SECOND });
    transfers.push({ name: `${from.name} to ${to.name}`, from, to, transfer });
  }

  const over = new AbortController();
  const watching = transfers.map(({ transfer, from, to }) => timeline.watch(transfer, [from, to], over.signal));
  const { counts, censuses } = await makeTrouble(world).finally(() => over.abort());
  await Promise.all(watching);

  const faults: string[] = [];
  const stallsWithPath = [0];
  const reports = (await Promise.all(transfers.map(async ({ name, from, to, transfer }) => {
    const trace = (stall: Span) => {
      const file = `${name} at ${timeOfDay(stall.from)}.txt`.replaceAll(" ", "_");
      const head = `${name} stood still from ${timeOfDay(stall.from)} to ${timeOfDay(stall.to)}`;
      traces.set(file, `${head}\n${timeline.around(stall, [from, to, ...world.servers])}\n`);
    };
    try {
      const report = await transfer.finish(RECOVERY);
      const outages = world.members.filter(({ node }) => node === from || node === to).flatMap(({ outages }) =>
        outages
      );
      for (const stall of report.stalls) {
        const length = withPath(stall, outages);
        stallsWithPath.push(length / 1000);
        if (length > LONGEST_STALL / 2) trace(stall);
        if (length > LONGEST_STALL) {
          faults.push(`${name}: stalled at ${timeOfDay(stall.from)}, for ${Math.round(length)} ms with a path`);
        }
      }
      say(`${name}: longest stall ${Math.round(report.longestStall)} ms`);
      return [report];
    } catch (error) {
      faults.push(`${name}: ${error}`);
      trace({ from: startedAt, to: Date.now() });
      for (const node of [from, to]) say((await node.host.try(node.command("status"))).stdout);
      return [];
    }
  }))).flat();
  const nonces = [];
  for (const watch of watches) nonces.push(await watch.finish());
  const grown = growth(censuses);

  const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
  const stalls = reports.map(({ longestStall }) => longestStall / 1000);
  console.log([
    `${flags.hosts} hosts for ${flags.minutes} minutes, seed ${flags.seed}`,
    `Troubles: ${[...counts].map(([kind, count]) => `${count} × ${kind}`).join(", ")}`,
    `Transfers: ${reports.length} of ${transfers.length} intact, ${
      Math.round(sum(reports.map((r) => r.bytes)) / 1e6)
    } MB`,
    `Longest stall of a transfer: median ${median(stalls).toFixed(1)} s, worst ${Math.max(...stalls).toFixed(1)} s`,
    `Longest stall while a path existed: ${Math.max(...stallsWithPath).toFixed(1)} s`,
    `Nonces: ${sum(nonces.map((n) => n.packets))} packets of ${sum(nonces.map((n) => n.sas))} SAs checked`,
    "",
    ...table(grown.rows),
  ].join("\n"));
  const crashed = [...world.servers, ...nodes].filter(({ log }) => /Uncaught|panicked/.test(log));
  return [
    ...faults,
    ...crashed.map(({ name }) => `a service of ${name} crashed by itself`),
    ...nonces.flatMap(({ packets, repeats }, i) =>
      (packets ? repeats.slice(0, 5) : ["no ESP seen"]).map((text) => `${nodes[i].name}: ${text}`)
    ),
    ...grown.faults,
  ];
}

await using lab = new Lab();
const faults = await soak(lab).catch((error) => [error.stack]);
if (faults.length + traces.size > 0) {
  const directory = Deno.makeTempDirSync({ prefix: "hipnet-soak-" });
  for (const [file, text] of traces.set("nodes.log", lab.logs(Infinity))) {
    Deno.writeTextFileSync(`${directory}/${file}`, text);
  }
  console.log(`\nThe nodes' logs, and a timeline of each stall over ${LONGEST_STALL / 2000} s, are in ${directory}`);
}
if (faults.length > 0) {
  console.log(`\nFAILED\n${faults.join("\n")}`);
  Deno.exitCode = 1;
} else {
  console.log(
    "\nNo connection was reset or stalled, no byte was wrong, no nonce repeated, and memory and descriptors stayed flat.",
  );
}
