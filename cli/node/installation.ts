import { denoRun, type Installation } from "./deno_command.ts";
import { canSwitchUser, isOpenToAll, othersMay } from "./privileges.ts";
import { exists, pathsIn, ROOT, treeOf } from "./paths.ts";

/** The sources, and the Deno that this process runs on. */
export const installed: Installation = { root: ROOT, deno: Deno.execPath() };

/** Where the Debian package and the container image bring their bundles. */
const BUNDLES = `${ROOT}/bundles`;
const SOURCES = ["cli", "services", "shared", "deno.json", "package.json"].map((name) => `${ROOT}/${name}`);
/** npm puts the libraries inside the package, or beside it. */
const LIBRARIES = [`${ROOT}/node_modules`, `${ROOT}/../node_modules`];

/** Takes a directory, and a command that fills the one that it is given last. Nodes that start together take turns. */
const MAKE = `
made=$1; shift
umask 022; mkdir -p "\${made%/*}" && (umask 077 && touch "\${made%/*}/lock") && exec 9<"\${made%/*}/lock" || exit 0
flock 9; [ ! -d "$made" ] && draft=$(mktemp -d "$made.XXXXXX") || exit 0
"$@" "$draft" && chmod -R a+rX,go-w "$draft" && mv -T "$draft" "$made"; status=$?
rm -rf "$draft"; exit $status`;

/** The directories that this process has failed to fill, and why. */
const failures = new Map<string, string>();

/** Names these files as they are now: it changes when one of them is changed, added or removed. */
export function fingerprint(files: string[]): string {
  // The latest time alone would hide every edit after the clock has been set back.
  const changed = files.reduce((sum, path) => sum + (Deno.lstatSync(path).ctime?.getTime() ?? 0), 0);
  return [Deno.statSync(files[0]).ino, files.length, changed].join("-");
}

/** `wanted` is the value of XDG_CACHE_HOME. */
export function cacheDirectory(wanted: string | undefined): string {
  return wanted?.startsWith("/") && isOpenToAll(wanted, 1) ? wanted : "/var/cache";
}

/** A directory of the cache that the command has filled, now or earlier, and that all can enter. */
function cached(name: string, command: string[]): string | undefined {
  const directory = `${cacheDirectory(Deno.env.get("XDG_CACHE_HOME"))}/hipnet/code/${name}`;
  if (!exists(directory) && !failures.has(name)) {
    const args = ["-c", MAKE, "sh", directory, ...command];
    const { success, stderr } = new Deno.Command("sh", { args, env: { NO_COLOR: "1" } }).outputSync();
    if (!success) failures.set(name, new TextDecoder().decode(stderr).trim().split("\n")[0]);
  }
  return isOpenToAll(directory, 1) ? directory : undefined;
}

export interface Code extends Installation {
  /** The services' users cannot read it. */
  readonly closed: boolean;
  /** Why the sources have to do, unless it is only that the cache cannot be written. */
  readonly warning?: string;
}

/**
 * What the long-lived processes run: the bundles of the sources as they are now, or else the sources themselves. A Deno
 * that is closed to the services' users, as in a checkout in a closed home, is copied.
 */
export function codeToRun(): Code {
  const mayRead = (path: string): boolean => !canSwitchUser() || isOpenToAll(path, 4);
  const denoCopy = !mayRead(installed.deno) && cached(`deno-${fingerprint([installed.deno])}`, ["cp", installed.deno]);
  const deno = denoCopy && isOpenToAll(`${denoCopy}/deno`, 5) ? `${denoCopy}/deno` : installed.deno;
  if (isOpenToAll(BUNDLES, 1)) return { root: BUNDLES, deno, bundled: true, closed: !mayRead(deno) };

  const sources = SOURCES.flatMap(treeOf);
  const libraries = LIBRARIES.find((path) => exists(`${path}/zod`)) ?? ROOT;
  const name = fingerprint([...sources, ...pathsIn(libraries)]);
  const root = cached(name, [
    ...denoRun(installed, ["--max-semi-space-size=16"]),
    "--allow-all",
    `${ROOT}/cli/node/bundle_main.ts`,
  ]);
  if (root) return { root, deno, bundled: true, closed: !mayRead(deno) };

  const isOpen = [deno, ROOT, libraries].every(mayRead) && sources.every((path) => othersMay(path, 4));
  const warning = failures.has(name)
    ? `cannot bundle the code, so it takes more memory: ${failures.get(name)}`
    : undefined;
  return { root: ROOT, deno, closed: canSwitchUser() && !isOpen, warning };
}
