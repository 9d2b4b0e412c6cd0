import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";

const ROOT = resolve(import.meta.dirname!, "../..");

function sources(directory: string): string[] {
  return readdirSync(join(ROOT, directory), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts")).map((name) => join(directory, name));
}

/** Project files from the root, and packages by name. Imports of types alone are left out on request. */
function importsOf(file: string, withTypes = true): string[] {
  const text = Deno.readTextFileSync(join(ROOT, file));
  const statements =
    /^(?:import|export) (type )?[^;"]*?from "([^"]+)"|^import "([^"]+)"|(?:import|new URL)\("([^"]+\.ts)"/gm;
  return [...text.matchAll(statements)].filter(([, type]) => withTypes || !type).map(([, , ...names]) => {
    const name = names.find(Boolean)!;
    return /^\.|\.ts$/.test(name) ? relative(ROOT, resolve(ROOT, dirname(file), name)) : name;
  });
}

function reachableFrom(files: string[], withTypes = true): Set<string> {
  const seen = new Set(files);
  for (const file of seen) if (file.endsWith(".ts")) importsOf(file, withTypes).forEach((name) => seen.add(name));
  return seen;
}

const services = readdirSync(join(ROOT, "services")).map((name) => `services/${name}`);

Deno.test("a service imports only itself and shared/, and shared/ only itself", () => {
  for (const part of [...services, "shared"]) {
    for (const file of sources(part)) {
      const foreign = importsOf(file).filter((name) =>
        /^(services|cli|test)\//.test(name) && !name.startsWith(`${part}/`)
      );
      assert.deepEqual(foreign, [], file);
    }
  }
  assert.deepEqual([...reachableFrom(sources("cli"))].filter((name) => name.startsWith("test/")), []);
});

Deno.test("each library in shared/ has two users, and each of its files is in use", () => {
  const users = [...services, "cli"].map((part) => reachableFrom(sources(part)));
  const usersOf = (files: string[]) => users.filter((reached) => files.some((file) => reached.has(file))).length;
  const libraries = readdirSync(join(ROOT, "shared")).map((name) => `shared/${name}`);
  assert.deepEqual(libraries.filter((library) => usersOf(sources(library)) < 2), []);
  assert.deepEqual(sources("shared").filter((file) => usersOf([file]) === 0), []);
});

Deno.test("one module imports the NATS library, and every import is from npm or Node", () => {
  const { dependencies } = JSON.parse(Deno.readTextFileSync(join(ROOT, "package.json")));
  const files = ["services", "shared", "cli"].flatMap(sources);
  assert.deepEqual(files.filter((file) => importsOf(file).includes("nats")), ["shared/bus/nats.ts"]);
  const packages = files.flatMap((file) => importsOf(file)).filter((name) => !/^node:|\.(ts|json)$/.test(name));
  assert.deepEqual(packages.filter((name) => !(/^(@[^/]+\/)?[^/]+/.exec(name)![0] in dependencies)), []);
});

Deno.test("signaling loads no FFI, no other service the key reader, and the supervisor no library", () => {
  const loadedBy = (main: string) => [...reachableFrom([main], false)];
  assert.deepEqual(loadedBy("services/signaling/main.ts").filter((name) => name.startsWith("shared/linux/")), []);
  const readers = services.filter((service) => loadedBy(`${service}/main.ts`).includes("shared/crypto/key_file.ts"));
  assert.deepEqual(readers, ["services/signaling"]);
  assert.deepEqual(loadedBy("cli/node/up_main.ts").filter((name) => !name.endsWith(".ts")), []);
});
