import { Process } from "../e2e/lab/mod.ts";
import { PROJECT } from "./machine.ts";

export const run = (...command: string[]) => new Process(command.join(" "), command, { input: "" }).succeed(900_000);

/** Builds the package from the checkout as it is now, and returns its path. */
export async function buildPackage(architecture: string): Promise<string> {
  const build = [`${PROJECT}/deploy/debian/build.ts`, architecture, "--fast", "--out", `${PROJECT}/.cache/system`];
  return (await run(Deno.execPath(), "run", "-A", "--config", `${PROJECT}/deno.json`, ...build)).trim();
}

let native: Promise<string> | undefined;

/** The package for this machine, built once. */
export const nativePackage = () => native ??= buildPackage(Deno.build.arch === "x86_64" ? "amd64" : "arm64");
