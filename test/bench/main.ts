import { cpus, release } from "node:os";
import { Command } from "commander";
import { parse } from "smol-toml";
import { labObstacle } from "../e2e/lab/mod.ts";
import { ipsecMbDirectory } from "../e2e/lab/processor.ts";
import { wholeNumber } from "./flags.ts";
import { rivalVersions } from "./overlays.ts";
import { NEBULA, type Options, type Scenario, WIREGUARD } from "./scenario.ts";
import { table } from "./table.ts";

const directory = new URL("scenarios/", import.meta.url);
const known = [...Deno.readDirSync(directory)].map(({ name }) => name.replace(/\.ts$/, "")).sort();

const program = new Command("./dev bench")
  .description("Measures hipnet beside its rivals in network namespaces, and prints Markdown tables of medians.")
  .argument("[scenario...]", `default: all of ${known.join(", ")}`)
  .option("--runs <count>", "samples for each figure (default: 5, or 10 for gaps)", wholeNumber(1))
  .option("--seconds <count>", "length of one run under load", wholeNumber(1), 2)
  .option("--rivals <names>", "wireguard-go, nebula, both with a comma, or none", "wireguard-go,nebula")
  .option("--set <toml...>", "settings for every hipnet node, such as forwarder.workers=2")
  .parse();
const flags = program.opts();

const unknown = program.args.find((name) => !known.includes(name));
if (unknown) program.error(`${unknown} is not a scenario; choose from ${known.join(", ")}`, { exitCode: 2 });
if (labObstacle) program.error(`the benchmark ${labObstacle}`);

// Every node finds the ipsec-mb of Debian's stable release, as one there does after installing the package.
const ipsecMb = ipsecMbDirectory(2);
if (ipsecMb) Deno.env.set("LD_LIBRARY_PATH", ipsecMb);

const wanted = [WIREGUARD, NEBULA].filter((name) => flags.rivals.toLowerCase().includes(name.toLowerCase()));
const options: Options = {
  rivals: wanted.filter((name) => name in rivalVersions),
  runs: (usual) => flags.runs ?? usual,
  seconds: flags.seconds,
  settings: parse((flags.set ?? []).join("\n")),
};

console.log([
  `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Deno ${Deno.version.deno}`,
  ...wanted.map((name) => `${name} ${rivalVersions[name] ?? "is not installed, and is left out"}`),
].join("; "));

for (const name of program.args.length > 0 ? program.args : known) {
  const start = performance.now();
  try {
    const scenario: Scenario = (await import(new URL(`${name}.ts`, directory).href)).default;
    console.log(`\n### ${scenario.title}\n`);
    console.log(table(await scenario.run(options)));
  } catch (error) {
    console.error(`${name} failed:`, error);
    Deno.exitCode = 1;
  }
  console.error(`(${name} took ${Math.round((performance.now() - start) / 1000)} s)`);
}
