/** The little of node:path and node:fs that the supervisor needs, which loads no library so that it stays small. */

export function dirname(path: string): string {
  return path.replace(/\/[^/]*$/, "") || "/";
}

export function pathOf(fileUrl: string): string {
  return decodeURIComponent(new URL(fileUrl).pathname);
}

/** The directory of the sources. A bundle lies elsewhere, and is told by this variable. */
export const ROOT_VARIABLE = "HIPNET_SOURCES";
export const ROOT: string = import.meta.url.endsWith(".ts")
  ? pathOf(import.meta.resolve("../..")).slice(0, -1)
  : Deno.env.get(ROOT_VARIABLE)!;

export function exists(path: string): boolean {
  try {
    Deno.statSync(path);
    return true;
  } catch {
    return false;
  }
}

export function pathsIn(directory: string): string[] {
  return Array.from(Deno.readDirSync(directory), ({ name }) => `${directory}/${name}`);
}

/** The path itself, and all that is under it. */
export function treeOf(path: string): string[] {
  return [path, ...Deno.lstatSync(path).isDirectory ? pathsIn(path).flatMap(treeOf) : []];
}
