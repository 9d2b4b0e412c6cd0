import { dirname, resolve } from "node:path";
import { parse, TomlError } from "smol-toml";
import type { z } from "zod";
import { UserError } from "../runtime/user_error.ts";
import { crossCheck } from "./cross_checks.ts";
import { lineOf } from "./outline.ts";
import { explain, type Problem } from "./problems.ts";
import { Settings } from "./settings.ts";
import { readConfigurationText } from "./text_file.ts";

/** The settings in a file, with absolute paths. A fault is a UserError of the form `FILE:LINE: cause`. */
export function loadSettings(path: string): Settings {
  return parseSettings(readConfigurationText(path), path);
}

/** `path` is the file that the text is from, or is meant for. */
export function parseSettings(raw: string, path: string): Settings {
  return withAbsolutePaths(parseDocument(Settings, raw, path, crossCheck), dirname(resolve(path)));
}

/** Any TOML file that users write. `check` finds what the schema cannot. */
export function parseDocument<Value>(
  schema: z.ZodType<Value>,
  raw: string,
  path: string,
  check: (value: Value) => Iterable<Problem>,
): Value {
  const text = raw.replace(/\r\n?/g, "\n");
  const refuse = (problem: Problem): never => {
    throw new UserError(`${path}:${lineOf(text, problem.path)}: ${problem.text}`, 2);
  };
  const result = schema.safeParse(parseToml(text, path), { reportInput: true });
  if (!result.success) {
    // A misspelt key is the cause, and the missing one only its effect.
    const { issues } = result.error;
    return refuse(explain(issues.find(({ code }) => code === "unrecognized_keys") ?? issues[0], [], schema));
  }
  for (const problem of check(result.data)) refuse(problem);
  return result.data;
}

function parseToml(text: string, path: string): unknown {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = error.message.split("\n")[0].replace("Invalid TOML document: ", "");
    const line = text.split("\n")[error.line - 1] ?? "";
    throw new UserError(`${path}:${error.line}: ${cause}${syntaxHint(line.replace(/#.*/, ""))}`, 2);
  }
}

function syntaxHint(line: string): string {
  if (/^\s*(```|~~~)/.test(line)) return "; this line is Markdown's fence around an example, so delete it";
  if (/[“”‘’]/.test(line)) return '; use straight quotes (")';
  if (/[\u00a0\u200b\ufeff]/.test(line)) return "; the line holds an invisible character, so type it again";
  if (/^\s*\w+\s*:/.test(line)) return "; write it as name = value";
  return /=\s*\[?\s*[\w/][^"']*$/.test(line) ? "; text needs quotes" : "";
}

function withAbsolutePaths(settings: Settings, directory: string): Settings {
  settings.key = resolve(directory, settings.key);
  settings.state_dir = resolve(directory, settings.state_dir);
  for (const identity of settings.identities) identity.key &&= resolve(directory, identity.key);
  settings.crypto.key_log &&= resolve(directory, settings.crypto.key_log);
  settings.bus.ca &&= resolve(directory, settings.bus.ca);
  return settings;
}
