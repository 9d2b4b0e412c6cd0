// Runs one session for each message, on a thread that main.ts can abandon if it hangs.
import { parentPort } from "node:worker_threads";
import { runSession } from "./target.ts";
import { targets } from "./targets.ts";

export interface Job {
  readonly name: string;
  readonly seed: number;
  readonly length: number;
}

export type Outcome = { readonly accepted: number } | { readonly fault: string };

parentPort!.on("message", ({ name, seed, length }: Job) => {
  try {
    parentPort!.postMessage({ accepted: runSession(targets[name], seed, length) });
  } catch (error) {
    parentPort!.postMessage({ fault: Deno.inspect(error) });
  }
});
