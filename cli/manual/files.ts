import manifest from "../../package.json" with { type: "json" };
import { bashCompletion, fishCompletion, zshCompletion } from "./completions.ts";
import { manPage } from "./man_page.ts";
import { outline } from "./outline.ts";

/** Where what no distribution's package has brought belongs. */
export const LOCAL_PREFIX = "/usr/local";

type Prefix = "/usr" | typeof LOCAL_PREFIX;

/** Where man and the shells look. */
export function manualPaths(prefix: Prefix): Record<"man" | "bash" | "zsh" | "fish", string> {
  return {
    man: `${prefix}/share/man/man1/hipnet.1`,
    bash: `${prefix}/share/bash-completion/completions/hipnet`,
    zsh: `${prefix}/share/zsh/${prefix === LOCAL_PREFIX ? "site-functions" : "vendor-completions"}/_hipnet`,
    fish: `${prefix}/share/fish/vendor_completions.d/hipnet.fish`,
  };
}

/** The manual page and the completions, by their paths. */
export async function manualFiles(prefix: Prefix): Promise<Record<string, string>> {
  const commands = await outline(manifest.description, manifest.version);
  const { man, bash, zsh, fish } = manualPaths(prefix);
  return {
    [man]: manPage(commands, manifest.version),
    [bash]: bashCompletion(commands),
    [zsh]: zshCompletion(commands),
    [fish]: fishCompletion(commands),
  };
}
