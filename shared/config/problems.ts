import { z } from "zod";
import type { SettingPath } from "./outline.ts";
import { Settings } from "./settings.ts";

/** What is wrong with one setting, as a whole sentence that names it. */
export interface Problem {
  readonly path: SettingPath;
  readonly text: string;
}

export function nameOf(path: SettingPath): string {
  return path.map((part, i) => typeof part === "number" ? `[${part}]` : `${i ? "." : ""}${String(part)}`).join("");
}

/** Optimal string alignment: insertions, deletions, substitutions and swaps of neighbours. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const row = rows[i] = [i];
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(rows[i - 1][j] + 1, row[j - 1] + 1, rows[i - 1][j - 1] + Number(a[i - 1] !== b[j - 1]));
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]) {
        row[j] = Math.min(row[j], rows[i - 2][j - 2] + 1);
      }
    }
  }
  return rows[a.length][b.length];
}

/** `; did you mean "x"?` if one of the choices is close to the word. */
export function suggestion(word: string, choices: Iterable<string>): string {
  if (word.length > 64) return "";
  const ranked = [...choices].map((choice) => ({ choice, distance: editDistance(word.toLowerCase(), choice) }));
  const [best] = ranked.sort((a, b) => a.distance - b.distance);
  return best && best.distance <= Math.max(1, word.length / 3) ? `; did you mean "${best.choice}"?` : "";
}

/** The keys of each table of the configuration, by the table's name; "" is the top. */
export function settingsByTable(schema: z.ZodType = Settings): Map<string, string[]> {
  const root = z.toJSONSchema(schema, { io: "input", unrepresentable: "any" });
  const tables = new Map([["", Object.keys(root.properties ?? {})]]);
  for (const [name, table] of Object.entries(root.properties ?? {})) {
    if (typeof table !== "object") continue;
    const { properties } = (table.items ?? table) as z.core.JSONSchema.BaseSchema;
    if (properties) tables.set(name, Object.keys(properties));
  }
  return tables;
}

function unknownKey(table: SettingPath, key: string, schema: z.ZodType): Problem {
  const tables = settingsByTable(schema);
  const home = [...tables].find(([, keys]) => keys.includes(key))?.[0];
  const misplaced = home === "" ? "; it belongs at the top, before any [table]" : `; it belongs under [${home}]`;
  const hint = suggestion(key, tables.get(String(table[0] ?? "")) ?? []) || (home === undefined ? "" : misplaced);
  return { path: [...table, key], text: `${nameOf([...table, key])} is not a setting${hint}` };
}

const kinds: Record<string, string> = {
  string: "text in quotes",
  number: "a number without quotes",
  int: "a whole number",
  boolean: "true or false, without quotes",
  array: "a list in [brackets]",
  object: "a table",
};

function shown(value: unknown): string {
  if (Array.isArray(value)) return "a list";
  return typeof value === "object" && !(value instanceof Date) ? "a table" : JSON.stringify(value).slice(0, 80);
}

function wanted(issue: z.core.$ZodIssue): string | undefined {
  if (issue.code === "invalid_type") return kinds[issue.expected] ?? issue.expected;
  if (issue.code === "invalid_value") return issue.values.map((value) => JSON.stringify(value)).join(" or ");
}

/** Puts one of zod's findings into words. The schema must have been run with `reportInput`. */
export function explain(issue: z.core.$ZodIssue, within: SettingPath = [], schema: z.ZodType = Settings): Problem {
  const path = [...within, ...issue.path];
  const say = (predicate: string): Problem => ({ path, text: `${nameOf(path)} ${predicate}` });
  switch (issue.code) {
    case "unrecognized_keys":
      return unknownKey(path, issue.keys[0], schema);
    case "invalid_type":
    case "invalid_value": {
      if (issue.input === undefined) return say("is missing");
      const repeated = issue.code === "invalid_type" && issue.expected === "array" && path.length === 1;
      if (repeated && shown(issue.input) === "a table") return say(`needs two brackets: [[${nameOf(path)}]]`);
      return say(`must be ${wanted(issue)}, not ${shown(issue.input)}`);
    }
    case "too_big":
      if (issue.origin === "array") return say(`has more than the limit of ${issue.maximum} entries`);
      return say(`must be at most ${issue.maximum}${issue.origin === "string" ? " characters" : ""}`);
    case "too_small":
      if (issue.origin !== "array" && issue.origin !== "string") return say(`must be at least ${issue.minimum}`);
      return say("must not be empty");
    case "invalid_union": {
      const branches = issue.errors.map(([first]) => first);
      const nearest = branches.find((branch) => branch.path.length > 0 || !wanted(branch));
      if (nearest) return explain(nearest, path, schema);
      return say(`must be ${branches.map(wanted).join(" or ")}, not ${shown(issue.input)}`);
    }
    default:
      return issue.message.startsWith("must ")
        ? say(issue.message)
        : { path, text: `${nameOf(path)}: ${issue.message}` };
  }
}
