import { createHash } from "node:crypto";
import { readdirSync } from "node:fs";
import { basename, dirname, relative } from "node:path";
import { fileURLToPath } from "node:url";
import type { Installation } from "./deno_command.ts";
import { isOpenToAll, othersMay } from "./privileges.ts";

export const ROOT: string = fileURLToPath(import.meta.resolve("../..")).slice(0, -1);

/** The code that this process runs. */
export const installed: Installation = { root: ROOT, deno: Deno.execPath() };

const LIBRARIES = dirname(dirname(fileURLToPath(import.meta.resolve("zod"))));
const SOURCES = ["services", "shared", "deno.json", "package.json"].map((name) => `${ROOT}/${name}`);
const COPIES = `${Deno.env.get("XDG_CACHE_HOME") ?? "/var/cache"}/hipnet/code`;

/** Takes a directory, the name of the copy in it, a folder inside the copy, and what to put there. */
const COPY = `
target=$1/$2; inside=$3; umask 022; mkdir -p "$1" && draft=$(mktemp -d "$target.XXXXXX") || exit; shift 3
mkdir -p "$draft/$inside" && cp -R "$@" "$draft/$inside" &&
  { [ "$inside" != . ] || ln -s ../node_modules "$draft/"; } && chmod -R a+rX,go-w "$draft" && mv -T "$draft" "$target"
rm -rf "$draft"; [ -d "$target" ]`;

/** Changes whenever one of the files does. */
function fingerprint(files: string[]): string {
  const stamps = files.map((path) => `${path} ${Deno.statSync(path).ctime?.getTime()}`);
  return createHash("sha256").update(stamps.join("\n")).digest("hex").slice(0, 16);
}

/** Copies these into a directory of that name, unless it exists. False if there is no copy that all can enter. */
function copyOnce(directory: string, inside: string, paths: string[]): boolean {
  if (isOpenToAll(directory, 1)) return true;
  const args = ["-c", COPY, "sh", dirname(directory), basename(directory), inside, ...paths];
  return new Deno.Command("sh", { args }).outputSync().success && isOpenToAll(directory, 1);
}

/**
 * Code that a service's user can read: the installation itself, or else a copy in the cache, as for a checkout in a
 * closed home. The libraries are copied apart from the sources, since they are far larger and change less often.
 * Undefined if the cache cannot be written.
 */
export function openInstallation(): Installation | undefined {
  const sources = SOURCES.flatMap((path) =>
    path.endsWith(".json") ? path : readdirSync(path, { recursive: true }).map((name) => `${path}/${name}`)
  );
  const libraries = [installed.deno, `${LIBRARIES}/zod/package.json`];
  const isOpen = libraries.every((path) => isOpenToAll(path, 4)) && isOpenToAll(ROOT, 1);
  if (isOpen && [...SOURCES, ...sources].every((path) => othersMay(path, 4))) return installed;

  const packages = readdirSync(LIBRARIES).map((name) => `${LIBRARIES}/${name}`);
  const base = `${COPIES}/${fingerprint(packages)}`;
  const root = `${base}/${fingerprint(sources)}`;
  const deno = relative(LIBRARIES, installed.deno).startsWith("..")
    ? installed.deno
    : `${base}/node_modules/${relative(LIBRARIES, installed.deno)}`;
  if (!copyOnce(base, "node_modules", packages) || !copyOnce(root, ".", SOURCES)) return undefined;
  return isOpenToAll(deno, 5) ? { root, deno } : undefined;
}
