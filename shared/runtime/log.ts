import { printable } from "./printable.ts";
import { TokenBucket } from "./token_bucket.ts";

export const logLevels = ["debug", "info", "warn", "error"] as const;
export type LogLevel = typeof logLevels[number];

export type LogFields = Record<string, string | number | boolean | undefined>;

export type Log = Record<LogLevel, (message: string, fields?: LogFields) => void>;

/** For each level, so that a flood of one kind of line does not hide a graver one. */
export const LINES_PER_SECOND = 20;
export const LINE_BURST = 200;
const MAX_TEXT_LENGTH = 2000;

export interface LogOutput {
  readonly terminal: boolean;
  write(line: string): void;
}

const encoder = new TextEncoder();

/** Writes a line whole. A reader that has gone away is no reason to stop. */
export function writeLine(stream: { writeSync(bytes: Uint8Array): number }, line: string): void {
  try {
    for (let rest = encoder.encode(line + "\n"); rest.length > 0;) rest = rest.subarray(stream.writeSync(rest));
  } catch {
    // There is nowhere left to report it.
  }
}

/** Lines for people on a terminal, and JSON lines elsewhere. */
export function createLog(
  service: string,
  threshold: () => LogLevel,
  output: LogOutput = { terminal: Deno.stderr.isTerminal(), write: (line) => writeLine(Deno.stderr, line) },
): Log {
  const format = output.terminal ? forTerminal : asJson;
  const writer = (level: LogLevel): Log[LogLevel] => {
    const bucket = new TokenBucket(LINES_PER_SECOND, LINE_BURST);
    let suppressed = 0;
    return (message, fields = {}) => {
      if (logLevels.indexOf(level) < logLevels.indexOf(threshold())) return;
      if (!bucket.take(performance.now())) return void suppressed++;
      const shown = Object.entries<LogFields[string]>({ ...fields, suppressed: suppressed || undefined })
        .filter(([, value]) => value !== undefined)
        .map(([name, value]) => [name, typeof value === "string" ? value.slice(0, MAX_TEXT_LENGTH) : value]);
      suppressed = 0;
      output.write(printable(format(level, service, message.slice(0, MAX_TEXT_LENGTH), Object.fromEntries(shown))));
    };
  };
  return { debug: writer("debug"), info: writer("info"), warn: writer("warn"), error: writer("error") };
}

function asJson(level: LogLevel, service: string, message: string, fields: LogFields): string {
  const head = { time: new Date().toISOString(), level, service, message };
  return JSON.stringify({ ...head, ...fields, ...head });
}

function forTerminal(level: LogLevel, service: string, message: string, fields: LogFields): string {
  const pairs = Object.entries(fields)
    .map(([name, value]) => ` ${name}=${/^[^\s"=]+$/.test(String(value)) ? value : JSON.stringify(value)}`);
  const time = new Date().toTimeString().slice(0, "hh:mm:ss".length);
  return `${time} ${level.padEnd(5)} ${service.padEnd(9)} ${message}${pairs.join("")}`;
}
