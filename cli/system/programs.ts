import { UserError } from "../../shared/runtime/user_error.ts";
import { exists } from "../node/paths.ts";
import { findProgram } from "../node/privileges.ts";

const debianPackages = { systemctl: "systemd", ip: "iproute2", docker: "docker.io" };

/** Runs a program of the host to its end, and returns what it printed. Throws what it complained of. */
export function run(program: keyof typeof debianPackages, ...args: string[]): string {
  const path = findProgram(program, debianPackages[program]);
  const { success, stdout, stderr } = new Deno.Command(path, { args, stdin: "null" }).outputSync();
  if (success) return new TextDecoder().decode(stdout).trim();
  const complaint = new TextDecoder().decode(stderr).trim().replaceAll("\n", " ");
  throw new UserError(`"${program} ${args.join(" ")}" failed: ${complaint}`);
}

/** The host was booted with systemd, as sd_booted(3) finds that out. */
export function hasSystemd(): boolean {
  return exists("/run/systemd/system");
}

export function unitProperty(unit: string, name: string): string {
  return run("systemctl", "show", "--value", `--property=${name}`, "--", unit);
}

export function requireRoot(purpose: string): void {
  if (Deno.uid() !== 0) throw new UserError(`only root can ${purpose}; run this with sudo`);
}
