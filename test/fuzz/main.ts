import { Worker } from "node:worker_threads";
import { Argument, InvalidArgumentError, program } from "commander";
import { targets } from "./targets.ts";
import type { Job, Outcome } from "./worker.ts";

const INPUTS = 1_000_000;
/** A session takes about a second at most. */
const HANG_SECONDS = 120;

function count(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError("It must be a whole number from 1 to 999999999.");
  return Number(text);
}

program.name("./dev fuzz").description(
  "Feeds mutated inputs to every parser, and fails on a crash, a hang or a stray access.",
)
  .addArgument(new Argument("[targets...]", "the default is all").choices(Object.keys(targets)))
  .option("--inputs <count>", "for each target; the default is a million for each parser", count)
  .option("--seed <number>", "of the first session; each further one takes the next", count, 1)
  .parse(Deno.args, { from: "user" });

const options = program.opts<{ inputs?: number; seed: number }>();
const worker = new Worker(new URL("worker.ts", import.meta.url));

function run(job: Job): Promise<Outcome> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => {
      console.log(`${job.name} hangs. To repeat: ./dev fuzz ${job.name} --seed ${job.seed}`);
      Deno.exit(1);
    }, HANG_SECONDS * 1000);
    worker.once("message", (outcome: Outcome) => (clearTimeout(timer), resolve(outcome)));
    worker.postMessage(job);
  });
}

/** Stops at the target's first fault. */
async function fuzz(name: string): Promise<boolean> {
  const { sessionLength, inputs: usual = INPUTS } = targets[name];
  const [inputs, start] = [options.inputs ?? usual, performance.now()];
  let accepted = 0;
  for (let done = 0, seed = options.seed; done < inputs; done += sessionLength, seed++) {
    const outcome = await run({ name, seed, length: Math.min(sessionLength, inputs - done) });
    if ("fault" in outcome) {
      console.log(`${name} failed. To repeat: ./dev fuzz ${name} --seed ${seed}\n${outcome.fault}`);
      return false;
    }
    accepted += outcome.accepted;
  }
  const seconds = ((performance.now() - start) / 1000).toFixed(0);
  console.log(
    `${name.padEnd(14)} ${inputs} inputs, ${(100 * accepted / inputs).toFixed(0)}% accepted, ${seconds} s, no fault`,
  );
  return true;
}

let failed = false;
for (const name of program.args.length > 0 ? program.args : Object.keys(targets)) failed = !await fuzz(name) || failed;
Deno.exit(Number(failed));
