import { type Command, CommanderError, program } from "commander";
import manifest from "../package.json" with { type: "json" };
import { UserError } from "../shared/runtime/user_error.ts";
import { summaries } from "./command_table.ts";
import { note } from "./console/output.ts";

const WRONG_USAGE = 2;

program.name("hipnet").description(manifest.description).version(manifest.version).exitOverride().configureOutput({
  outputError: (text) => note(text.replace(/^error: /, "").trim().replaceAll("\n", " ")),
});

// The configuration may also be named before the command.
const [first, file, third, ...rest] = Deno.args;
const args = ["-c", "--config"].includes(first) && third ? [third, first, file, ...rest] : Deno.args;
const chosen = args[0] === "help" ? args[1] : args[0];
for (const [name, summary] of Object.entries(summaries)) {
  const command = program.command(name).description(summary);
  if (name !== chosen) continue;
  const { define }: { define(command: Command): void } = await import(`./commands/${name}.ts`);
  define(command);
}

try {
  await program.parseAsync(args, { from: "user" });
} catch (error) {
  if (error instanceof CommanderError) Deno.exit(error.exitCode && WRONG_USAGE);
  if (!(error instanceof UserError)) throw error;
  note(error.message);
  Deno.exit(error.exitStatus);
}
