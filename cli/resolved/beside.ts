import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { Settings } from "../../shared/config/settings.ts";
import { RESOLVED_DIRECTORY } from "../../shared/dns/system_files.ts";

/** For a process that is about to become the resolver and give up root: leaves a child that keeps the registration. */
export function registerBeside({ state_dir }: Settings, denoRun: readonly string[]): void {
  if (Deno.uid() !== 0 || !existsSync(RESOLVED_DIRECTORY)) return;
  const [deno, ...options] = denoRun;
  const args = [...options, "--allow-all", fileURLToPath(import.meta.resolve("./main.ts")), state_dir, `${Deno.pid}`];
  new Deno.Command(deno, { args, stdin: "null" }).spawn();
}
