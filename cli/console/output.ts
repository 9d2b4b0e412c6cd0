import type { Millis } from "../../shared/runtime/clock.ts";
import { writeLine } from "../../shared/runtime/log.ts";
import { printable } from "../../shared/runtime/printable.ts";

/** A result, on standard output. Text from a peer must have been through `printable`. */
export function print(text: string): void {
  writeLine(Deno.stdout, text);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2).split("\n").map(printable).join("\n"));
}

/** One line for the user, on standard error. */
export function note(text: string): void {
  writeLine(Deno.stderr, `hipnet: ${printable(text)}`);
}

/** Lines up the cells in columns, and makes them printable. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) row.forEach((cell, i) => widths[i] = Math.max(widths[i] ?? 0, cell.length));
  return cells.map((row) => row.map((cell, i) => cell.padEnd(widths[i])).join("  ").trimEnd());
}

/** Such as "1.2 MB". */
export function inUnits(bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${power ? (bytes / 1000 ** power).toFixed(1) : Math.round(bytes)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** Such as "0.25 ms", "90 s" or "3 d". */
export function duration(millis: Millis): string {
  const units: [string, Millis][] = [["d", 86_400_000], ["h", 3_600_000], ["min", 60_000], ["s", 1000]];
  const unit = units.find(([, length]) => millis >= (length === 1000 ? 1 : 2) * length);
  return unit ? `${Math.floor(millis / unit[1])} ${unit[0]}` : `${Number(millis.toPrecision(millis < 10 ? 2 : 3))} ms`;
}

/** Rows of a label and its values; the label stands on the first row only, and not at all without values. */
export function rows(label: string, values: readonly (string | null | undefined | false)[]): string[][] {
  return values.filter((value): value is string => Boolean(value)).map((value, i) => [i ? "" : label, value]);
}

/** Seconds since 1970, such as "2030-01-31 12:00 UTC". */
export function asDate(seconds: number): string {
  return `${new Date(1000 * seconds).toISOString().slice(0, 16).replace("T", " ")} UTC`;
}
