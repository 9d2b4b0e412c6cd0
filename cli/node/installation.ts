import type { Installation } from "./deno_command.ts";
import { isOpenToAll, othersMay } from "./privileges.ts";
import { dirname, pathOf, pathsIn, treeOf } from "./paths.ts";

export const ROOT: string = pathOf(import.meta.resolve("../..")).slice(0, -1);

/** The code that this process runs. */
export const installed: Installation = { root: ROOT, deno: Deno.execPath() };

const LIBRARIES = dirname(dirname(pathOf(import.meta.resolve("zod"))));
const SOURCES = ["services", "shared", "deno.json", "package.json"].map((name) => `${ROOT}/${name}`);

/** Takes the copy's path, a folder in it and what to put there. Sources get a link to the libraries beside them. */
const COPY = `
copy=$1; folder=$2; shift 2
umask 022; mkdir -p "\${copy%/*}" && draft=$(mktemp -d "$copy.XXXXXX") || exit
[ "$folder" != . ] || ln -s ../node_modules "$draft/"
mkdir -p "$draft/$folder" && cp -R "$@" "$draft/$folder" && chmod -R a+rX,go-w "$draft" && mv -T "$draft" "$copy"
rm -rf "$draft"`;

/** Names these files as they are now: it changes when one of them is changed, added or removed. */
function fingerprint(files: string[]): string {
  const stats = files.map((path) => Deno.statSync(path));
  return [stats[0].ino, stats.length, Math.max(...stats.map(({ ctime }) => ctime?.getTime() ?? 0))].join("-");
}

/** Copies these into a directory of that name, unless it exists. False if there is no copy that all can enter. */
function copyOnce(directory: string, inside: string, paths: string[]): boolean {
  if (isOpenToAll(directory, 1)) return true;
  const args = ["-c", COPY, "sh", directory, inside, ...paths];
  return new Deno.Command("sh", { args }).outputSync().success && isOpenToAll(directory, 1);
}

/**
 * Code that a service's user can read: the installation itself, or else a copy in the cache, as for a checkout in a
 * closed home. The libraries are copied apart from the sources, since they are far larger and change less often.
 * Undefined if the cache cannot be written.
 */
export function openInstallation(): Installation | undefined {
  const sources = SOURCES.flatMap(treeOf);
  const libraries = [installed.deno, `${LIBRARIES}/zod/package.json`];
  const isOpen = libraries.every((path) => isOpenToAll(path, 4)) && isOpenToAll(ROOT, 1);
  if (isOpen && sources.every((path) => othersMay(path, 4))) return installed;

  const packages = pathsIn(LIBRARIES);
  const cache = [Deno.env.get("XDG_CACHE_HOME")].find((path) => path && isOpenToAll(path, 1)) ?? "/var/cache";
  const base = `${cache}/hipnet/code/${fingerprint(packages)}`;
  const root = `${base}/${fingerprint(sources)}`;
  const isLibrary = installed.deno.startsWith(`${LIBRARIES}/`);
  const deno = isLibrary ? `${base}/node_modules${installed.deno.slice(LIBRARIES.length)}` : installed.deno;
  if (!copyOnce(base, "node_modules", packages) || !copyOnce(root, ".", SOURCES)) return undefined;
  return isOpenToAll(deno, 5) ? { root, deno } : undefined;
}
