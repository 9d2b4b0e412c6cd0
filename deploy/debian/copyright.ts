import { readdirSync } from "node:fs";
import { PROJECT } from "./parts.ts";

/** Debian ships this text once for all packages. */
const APACHE_TERMS =
  /\s*Apache License\s+Version 2\.0, January 2004[^]*END OF TERMS AND CONDITIONS([^]*?(?=\s*Copyright))?/;
const APACHE_POINTER = "Apache License 2.0; see /usr/share/common-licenses/Apache-2.0.\n";

const DENO_NOTE = `Deno is its makers' own build, unchanged. It contains V8 and libraries in Rust
and C under their own licences, which its source names:
https://github.com/denoland/deno`;

function notice(title: string, text: string): string {
  return `${title}\n${"=".repeat(title.length)}\n\n${text.replaceAll("\r", "").trim()}\n`;
}

/** Throws if the package has no licence, since it may then not be passed on. */
function npmNotice(directory: string): string {
  const { name, version, license } = JSON.parse(Deno.readTextFileSync(`${directory}/package.json`));
  const files = readdirSync(directory).filter((file) => /^(licen[cs]e|copying|notice|copyright)/i.test(file)).sort();
  if (files.length === 0) throw new Error(`${name} has no licence file`);
  const texts = files.map((file) =>
    Deno.readTextFileSync(`${directory}/${file}`).replace(APACHE_TERMS, APACHE_POINTER)
  );
  return notice(`${name} ${version} (${license})`, [...name === "deno" ? [DENO_NOTE] : [], ...texts].join("\n\n"));
}

/** The notices of hipnet and of all that the package brings, from the directories of `libraries` and `natsServer`. */
export function copyright(libraries: string, nats: string): string {
  const { packages } = JSON.parse(Deno.readTextFileSync(`${libraries}/node_modules/.package-lock.json`));
  // The package with Deno's executable leaves the licence to the package "deno".
  const paths = Object.keys(packages).filter((path) => !path.includes("/@deno/")).sort();
  const fromDebian = (name: string): string =>
    notice(`In bin/nats-server, from Debian: ${name}`, Deno.readTextFileSync(`${nats}/copyright/${name}`));
  return [
    notice("hipnet", Deno.readTextFileSync(`${PROJECT}/LICENSE`)),
    ...paths.map((path) => npmNotice(`${libraries}/${path}`)),
    ...readdirSync(`${nats}/copyright`).sort().map(fromDebian),
  ].join("\n\n");
}
