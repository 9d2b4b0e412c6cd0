import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { HipNode } from "../../../cli/sandbox/node.ts";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));

/** The commit of each release whose files and packets every later one must understand. */
export const releases = { 1: "e560349" };

const run = (script: string, ...args: string[]) =>
  new Deno.Command("bash", { args: ["-ec", `set -o pipefail; ${script}`, "bash", ...args], cwd: ROOT }).outputSync();

/** Why a release cannot be unpacked here, if so. */
export function releaseObstacle(commit: string): string | false {
  return !run('git cat-file -e "$1^{commit}"', commit).success && `needs a git history with ${commit}`;
}

/** Unpacks a release with its own libraries and without its tests, once, and returns the path of its executable. */
export function executableOf(commit: string): string {
  const directory = `${ROOT}.cache/releases/${commit}`;
  if (!existsSync(directory)) {
    const { success, stderr } = run(
      `mkdir -p .cache/releases; draft=$(mktemp -d "$2.XXXXXX"); chmod 755 "$draft"
      git archive "$1" | tar x -C "$draft" --exclude test
      (cd "$draft" && npm ci --omit=dev --no-audit --no-fund); mv -T "$draft" "$2" || rm -r "$draft"`,
      commit,
      directory,
    );
    if (!success) throw new Error(`cannot unpack ${commit}: ${new TextDecoder().decode(stderr)}`);
  }
  return `${directory}/cli/hipnet`;
}

/** Makes the node's commands those of a release. The function that this returns makes them this checkout's again. */
export function useRelease(node: HipNode, commit: string): () => void {
  const [executable, current] = [executableOf(commit), node.command];
  node.command = (...args) => [executable, ...current.apply(node, args).slice(1)];
  return () => void (node.command = current);
}
