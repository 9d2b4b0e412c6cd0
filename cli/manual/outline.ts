/** The command line as data, from which the manual page and the completions are written. */
import { type Argument, Command, type Option } from "commander";
import { summaries } from "../command_table.ts";

/** What a shell can offer for an argument: these words, file names, or nothing. */
export type Candidates = readonly string[] | "files";

export interface OptionOutline {
  /** Such as "-c" and "--config". */
  readonly flags: readonly string[];
  /** The name of its value, if it takes one. */
  readonly value?: string;
  readonly description: string;
  readonly candidates: Candidates;
}

export interface CommandOutline {
  /** Such as ["network", "create"]. It is empty for `hipnet` itself. */
  readonly words: readonly string[];
  readonly description: string;
  readonly arguments: readonly { usage: string; description: string }[];
  readonly options: readonly OptionOutline[];
  readonly subcommands: readonly { name: string; description: string }[];
  /** For its arguments. */
  readonly candidates: Candidates;
}

const isPath = (name = ""): boolean => /file|dir|pcap|capture/i.test(name);

function outlineOption(option: Option, description: string): OptionOutline {
  const value = /[<[]([^>\]]+)/.exec(option.flags)?.[1].toUpperCase();
  const flags = [option.short, option.long].flatMap((flag) => flag ?? []);
  return { flags, value, description, candidates: option.argChoices ?? (isPath(value) ? "files" : []) };
}

function usageOf(argument: Argument): string {
  const name = (argument.argChoices?.join("|") ?? argument.name().toUpperCase()) + (argument.variadic ? "..." : "");
  return argument.required ? name : `[${name}]`;
}

function outlineCommand(command: Command, words: string[]): CommandOutline[] {
  const help = command.createHelp();
  const subcommands = help.visibleCommands(command).filter((each) => each.name() !== "help");
  const all = command.registeredArguments;
  const choices = all.flatMap(({ argChoices }) => argChoices ?? []);
  const own: CommandOutline = {
    words,
    description: command.description(),
    arguments: all.map((argument) => ({ usage: usageOf(argument), description: argument.description })),
    options: help.visibleOptions(command).map((option) => outlineOption(option, help.optionDescription(option))),
    subcommands: subcommands.map((each) => ({ name: each.name(), description: each.description() })),
    candidates: choices.length === 0 && all.some((argument) => isPath(argument.name())) ? "files" : choices,
  };
  return [own, ...subcommands.flatMap((each) => outlineCommand(each, [...words, each.name()]))];
}

/** `hipnet` itself, and then each command before its subcommands. */
export async function outline(description: string, version: string): Promise<CommandOutline[]> {
  const program = new Command("hipnet").description(description).version(version);
  for (const [name, summary] of Object.entries(summaries)) {
    const { define }: { define(command: Command): void } = await import(`../commands/${name}.ts`);
    define(program.command(name).description(summary));
  }
  return outlineCommand(program, []);
}
