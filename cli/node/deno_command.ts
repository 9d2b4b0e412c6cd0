/** How Deno is started for a long-lived process. docs/performance.md ("Tuning") has the figures. */

/** Left to itself, glibc keeps freed memory in ever larger pieces, and clears a large block by touching all its pages. */
export const ALLOCATOR_SETTINGS = { MALLOC_TRIM_THRESHOLD_: "65536", MALLOC_TOP_PAD_: "0" };

/** Where the code that a process runs is. */
export interface Installation {
  readonly root: string;
  readonly deno: string;
}

/**
 * Deno's command line up to the permissions. A small young generation saves each process several megabytes.
 * `shedMemory` does the memory reducer's work at the start, so that its pauses do not come later.
 */
export function denoRun({ root, deno }: Installation, youngMegabytes = 1): string[] {
  const v8 = `--v8-flags=--max-semi-space-size=${youngMegabytes},--expose-gc,--no-memory-reducer`;
  return [deno, "run", "--quiet", "--no-prompt", "--unstable-net", v8, "--config", `${root}/deno.json`];
}

/** Goes before `denoRun`. A process that has run the compiler stays 9 MB larger, so another one does that first. */
export function compileFirst({ root }: Installation, main: string): string[] {
  const script = 'config=$1; shift; "$1" cache --quiet --config "$config" "$0" >&2; exec "$@"';
  return ["sh", "-c", script, main, `${root}/deno.json`];
}
