/** The project's files and their imports. Paths are from the root of the project. */
import { readdirSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";

export const ROOT = resolve(import.meta.dirname!, "../..");

export const readSource = (file: string): string => Deno.readTextFileSync(join(ROOT, file));

export function sources(directory: string): string[] {
  return readdirSync(join(ROOT, directory), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts")).map((name) => join(directory, name));
}

/** Project files from the root, and packages by name. Imports of types alone are left out on request. */
export function importsOf(file: string, withTypes = true): string[] {
  const text = readSource(file);
  const statements =
    /^(?:import|export) (type )?[^;"]*?from "([^"]+)"|^import "([^"]+)"|(?:import|new URL)\("([^"]+\.ts)"/gm;
  return [...text.matchAll(statements)].filter(([, type]) => withTypes || !type).map(([, , ...names]) => {
    const name = names.find(Boolean)!;
    return /^\.|\.ts$/.test(name) ? relative(ROOT, resolve(ROOT, dirname(file), name)) : name;
  });
}

export function reachableFrom(files: string[], withTypes = true): Set<string> {
  const seen = new Set(files);
  for (const file of seen) if (file.endsWith(".ts")) importsOf(file, withTypes).forEach((name) => seen.add(name));
  return seen;
}

export const services = readdirSync(join(ROOT, "services")).map((name) => `services/${name}`);
