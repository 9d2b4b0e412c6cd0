import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { importsOf, reachableFrom, ROOT, services, sources } from "../tools/source_tree.ts";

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

/** The folders of a service, of which each imports only those before it. Files outside them stand above them all. */
const layers: Record<string, string[]> = {
  "services/signaling": ["core", "session", "exchange", "association", "registration", "network", "handlers"],
  "services/mobility": ["host", "paths", "association"],
  "services/forwarder": ["packet", "memory", "plane", "control", "linux"],
};

/** The shortest chain of imports that leads from a file back to itself, if there is one. */
function cycleThrough(start: string, imports: Map<string, string[]>): string[] | undefined {
  const chains = new Map([[start, [start]]]);
  for (const [file, chain] of chains) {
    for (const next of imports.get(file) ?? []) {
      if (next === start) return [...chain, start];
      if (!chains.has(next)) chains.set(next, [...chain, next]);
    }
  }
}

Deno.test("no file imports itself through others, not even by a type", () => {
  const files = ["services", "shared", "cli"].flatMap(sources);
  const imports = new Map(files.map((file) => [file, importsOf(file)]));
  const cycles = files.map((file) => cycleThrough(file, imports)).filter((cycle) => cycle !== undefined);
  const byMembers = new Map(cycles.map((cycle) => [cycle.slice(1).sort().join(), cycle.join(" > ")]));
  assert.deepEqual([...byMembers.values()], []);
});

Deno.test("each folder of a service is a layer, and imports only the layers below it", () => {
  const offences = services.flatMap((service) => {
    const order = layers[service] ?? [];
    const folders = new Set(sources(service).flatMap((file) => file.split("/").slice(2, -1).slice(0, 1)));
    assert.deepEqual([...folders].sort(), order.toSorted(), `the folders of ${service}`);
    const height = (file: string) => [...order, file.split("/")[2]].indexOf(file.split("/")[2]);
    return sources(service).flatMap((file) =>
      importsOf(file).filter((name) => name.startsWith(`${service}/`) && height(name) > height(file))
        .map((name) => `${file} imports ${name}`)
    );
  });
  assert.deepEqual(offences, []);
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
  assert.deepEqual(files.filter((file) => importsOf(file).some((name) => /^nats\b/.test(name))), [
    "shared/bus/nats.ts",
  ]);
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
