/**
 * DIRECTORY: writes each long-lived program there as JavaScript that holds only the code that it can reach. A process
 * keeps the text of all that it loads, and from the sources that is every comment, source map and unused part of a library.
 */
import { build, type Plugin } from "rolldown";
import { serviceNames } from "../../shared/runtime/services.ts";
import { bundleFile, type Program, programOf, SUPERVISOR } from "./deno_command.ts";
import { dirname, ROOT } from "./paths.ts";

const WORKER = /(?<=new Worker\(new URL\()"(.+?)"(?=, import\.meta\.url\))/;

/** Follows the two ways in which the sources name a module without importing it. */
const otherReferences: Plugin = {
  name: "other references",
  transform: {
    filter: { id: /\.ts$/, code: "import.meta.url" },
    handler(code, id): string {
      return code.replaceAll("createRequire(import.meta.url)(", "require(").replace(WORKER, (_, path) => {
        const fileName = path.replace(/.*\/(.*)\.ts/, "$1.mjs");
        this.emitFile({ type: "chunk", id: `${dirname(id)}/${path}`, fileName });
        return `"./${fileName}"`;
      });
    },
  },
};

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

async function bundle(program: Program, directory: string): Promise<void> {
  const file = bundleFile(directory, program);
  await build({
    cwd: ROOT,
    input: `${ROOT}/${program}.ts`,
    platform: "node",
    logLevel: "silent",
    plugins: [otherReferences, onlyAscii],
    output: {
      dir: dirname(file),
      entryFileNames: "[name].mjs",
      chunkFileNames: "[name]-[hash].mjs",
      // The names of functions and classes stay, for stack traces.
      minify: { compress: false, mangle: { keepNames: true } },
      comments: false,
    },
  });
}

const [directory] = Deno.args;
await Promise.all([SUPERVISOR, ...serviceNames.map(programOf)].map((program) => bundle(program, directory)));
Deno.writeTextFileSync(`${directory}/deno.json`, JSON.stringify({ nodeModulesDir: "manual", lock: false }));
