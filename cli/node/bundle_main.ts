/**
 * DIRECTORY: writes each long-lived program there as JavaScript that holds only the code that it can reach. A process
 * keeps the text of all that it loads, and from the sources that is every comment, source map and unused part of a library.
 */
import { basename } from "node:path";
import { build, type Plugin } from "rolldown";
import { serviceNames } from "../../shared/runtime/services.ts";
import { bundleFile, programOf, SUPERVISOR } from "./deno_command.ts";
import { dirname, ROOT } from "./paths.ts";

const WORKER = /(?<=new Worker\(new URL\()"(.+?)"(?=, import\.meta\.url\))/g;

/**
 * What is left to require is Node's own modules, and optional packages that are absent. The bundler's own `require`
 * would load a megabyte of node:module, even if it is never called.
 */
const REQUIRE = `function require(name) {
  const module = process.getBuiltinModule(name);
  if (!module) throw new Error("the bundle lacks " + name);
  return module;
}`;

/** Follows the two ways in which the sources name a module without importing it. Each worker gets a bundle of its own. */
function otherReferences(directory: string): Plugin {
  return {
    name: "other references",
    transform: {
      filter: { id: /\.ts$/, code: "import.meta.url" },
      async handler(code, id): Promise<string> {
        for (const [, path] of code.matchAll(WORKER)) await bundle(`${dirname(id)}/${path}`, directory);
        return code.replaceAll("createRequire(import.meta.url)(", "require(")
          .replace(WORKER, (_, path) => `"./${basename(path, ".ts")}.mjs"`);
      },
    },
  };
}

/** One character beyond Latin-1 would make V8 keep the whole text at two bytes a character. */
const onlyAscii: Plugin = {
  name: "only ASCII",
  generateBundle(_, files): void {
    const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
    for (const file of Object.values(files)) {
      if (file.type === "chunk") file.code = file.code.replace(/[\x80-\uffff]/g, escape);
    }
  },
};

async function bundle(input: string, directory: string): Promise<void> {
  await build({
    cwd: ROOT,
    input,
    platform: "node",
    // A schema that nothing uses is left out, and a packet thread then needs no zod at all.
    treeshake: { manualPureFunctions: ["z"] },
    logLevel: "silent",
    plugins: [otherReferences(directory), onlyAscii],
    output: {
      dir: directory,
      entryFileNames: "[name].mjs",
      chunkFileNames: "[name]-[hash].mjs",
      // The names of functions and classes stay, for stack traces.
      minify: { compress: false, mangle: { keepNames: true } },
      comments: false,
      polyfillRequire: false,
      banner: REQUIRE,
    },
  });
}

const [directory] = Deno.args;
const programs = [SUPERVISOR, ...serviceNames.map(programOf)];
await Promise.all(programs.map((program) => bundle(`${ROOT}/${program}.ts`, dirname(bundleFile(directory, program)))));
Deno.writeTextFileSync(`${directory}/deno.json`, JSON.stringify({ nodeModulesDir: "manual", lock: false }));
