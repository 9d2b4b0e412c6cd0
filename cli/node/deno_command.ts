/** How Deno is started for a long-lived process. docs/performance.md ("Tuning") has the figures. */
import type { ServiceName } from "../../shared/runtime/services.ts";

/** Left to itself, glibc keeps freed memory in ever larger pieces, and clears a large block by touching all its pages. */
export const ALLOCATOR_SETTINGS = { MALLOC_TRIM_THRESHOLD_: "65536", MALLOC_TOP_PAD_: "0" };

/** Where the code that a process runs is. */
export interface Installation {
  readonly root: string;
  readonly deno: string;
  /** `root` holds what `bundle_main.ts` writes, and not the sources. */
  readonly bundled?: true;
}

/** The path of a main module among the sources, without its extension. */
export type Program = string;

export const SUPERVISOR: Program = "cli/node/up_main";

export function programOf(service: ServiceName): Program {
  return `services/${service}/main`;
}

/** Deno runs what lies under `node_modules` as it is. Anything else it parses once more, and keeps a second copy of. */
export function bundleFile(root: string, program: Program): string {
  return `${root}/node_modules/hipnet/${program}.mjs`;
}

export function mainOf({ root, bundled }: Installation, program: Program): string {
  return bundled ? bundleFile(root, program) : `${root}/${program}.ts`;
}

/**
 * Deno's command line up to the permissions. A small young generation saves each process several megabytes.
 * `shedMemory` does the memory reducer's work at the start, so that its pauses do not come later.
 */
export function denoRun({ root, deno, bundled }: Installation, flags: readonly string[] = []): string[] {
  const v8 = ["--v8-flags=--max-semi-space-size=1", "--expose-gc", "--no-memory-reducer", ...flags].join();
  const options = ["--quiet", "--no-prompt", "--unstable-net", v8, ...bundled ? ["--no-code-cache"] : []];
  return [deno, "run", ...options, "--config", `${root}/deno.json`];
}

/** Goes before `denoRun`. A process that has run the compiler stays 9 MB larger, so another one does that first. */
export function compileFirst({ root }: Installation, main: string): string[] {
  const script = 'config=$1; shift; "$1" cache --quiet --config "$config" "$0" >&2; exec "$@"';
  return ["sh", "-c", script, main, `${root}/deno.json`];
}
