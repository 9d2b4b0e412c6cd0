import { type Command, CommanderError, program } from "commander";
import manifest from "../package.json" with { type: "json" };
import { UserError } from "../shared/runtime/user_error.ts";
import { firstSteps, tasks } from "./command_table.ts";
import { note, table } from "./console/output.ts";

const WRONG_USAGE = 2;

program.name("hipnet").description(manifest.description).version(manifest.version).exitOverride().configureOutput({
  outputError: (text) => note(text.replace(/^error: /, "").trim().replaceAll("\n", " ")),
});

// The configuration may also be named before the command.
const [first, file, third, ...rest] = Deno.args;
const args = ["-c", "--config"].includes(first) && third ? [third, first, file, ...rest] : Deno.args;
const chosen = args[0] === "help" ? args[1] : args[0];
const examplesText = (lines: readonly string[]): string => ["\nExamples:", ...lines].join("\n  ");
for (const [task, commands] of Object.entries(tasks)) {
  program.commandsGroup(`${task}:`);
  for (const [name, { summary, examples }] of Object.entries(commands)) {
    const command = program.command(name).description(summary);
    if (name !== chosen) continue;
    if (examples) command.addHelpText("after", examplesText(examples.map((example) => `hipnet ${example}`)));
    const { define }: { define(command: Command): void } = await import(`./commands/${name}.ts`);
    define(command);
  }
}
program.commandsGroup("Help:").helpCommand("help [command]", "show a command's options and examples")
  .addHelpText("after", examplesText(table(firstSteps.map(([host, line]) => [`${host}$`, line]))));

try {
  await program.parseAsync(args, { from: "user" });
} catch (error) {
  if (error instanceof CommanderError) Deno.exit(error.exitCode && WRONG_USAGE);
  if (!(error instanceof UserError)) throw error;
  note(error.message);
  Deno.exit(error.exitStatus);
}
