import assert from "node:assert/strict";
import { summaries } from "../../cli/command_table.ts";
import { manualFiles, manualPaths } from "../../cli/manual/files.ts";
import { installFile } from "../../cli/system/files.ts";
import { Process } from "../e2e/lab/mod.ts";

const files = await manualFiles("/usr");
const paths = manualPaths("/usr");

/** Runs a command beside the file of that kind, which is called `_hipnet`. It must complain of nothing. */
async function beside(kind: string, ...command: string[]): Promise<string> {
  const directory = Deno.makeTempDirSync();
  installFile(`${directory}/_hipnet`, files[paths[kind]]);
  const words = ["env", "-C", directory, `HOME=${directory}/.home`, ...command];
  const { stdout, stderr } = await new Process(kind, words, { input: "" }).finish(60_000);
  Deno.removeSync(directory, { recursive: true });
  assert.equal(stderr, "");
  return stdout;
}

/** Each gets the line so far, and prints one offer a line. bash and zsh are called as their line editors would. */
const shells = {
  bash: `. ./_hipnet; read -ra COMP_WORDS <<<"$1."; COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    compopt() { ls; }
    _hipnet hipnet "\${COMP_WORDS[-1]%.}" "\${COMP_WORDS[-2]}"; printf '%s\\n' "\${COMPREPLY[@]}"`,
  zsh: `words=("\${(@s: :)1}"); CURRENT=$#words; fpath=(. $fpath); autoload _hipnet
    _files() { ls }; _describe() { print -l -- \${(M)\${\${(P)2}%%:*}:#$words[-1]*} }; _hipnet`,
  fish: "source _hipnet; complete -C $argv[-1] | cut -f 1",
};

for (const [shell, script] of Object.entries(shells)) {
  Deno.test(`${shell} completes commands, subcommands, options, choices and files`, async () => {
    const offers = async (line: string) =>
      (await beside(shell, shell, "-c", script, shell, `hipnet ${line}`)).split("\n").filter(Boolean).sort();
    assert.deepEqual(await offers(""), Object.keys(summaries).sort());
    assert.deepEqual(await offers("unin"), ["uninstall"]);
    assert.deepEqual(await offers("network cr"), ["create"]);
    assert.deepEqual(await offers("network create home --ad"), ["--address"]);
    assert.deepEqual(await offers("names "), ["off", "on"]);
    assert.deepEqual(await offers("keygen --type r"), ["rsa"]);
    assert.deepEqual(await offers("status -c "), ["_hipnet"]);
    assert.deepEqual(await offers("decode "), ["_hipnet"]);
    assert.deepEqual(await offers("reload "), []);
  });
}

Deno.test("the man page draws no warning, and has every command with its options", async () => {
  const page = await beside("man", "MANWIDTH=100", "man", "--warnings", "--encoding=ascii", "--local-file", "_hipnet");
  for (const name of [...Object.keys(summaries), "network create"]) {
    assert.match(page, RegExp(`^   hipnet ${name}\\b`, "m"));
  }
  assert.match(page, /-c, --config FILE\s+The node's configuration \(default: "\/etc\/hipnet\/hipnet.toml"\)/);
  assert.doesNotMatch(page, /--running-in/);
});
