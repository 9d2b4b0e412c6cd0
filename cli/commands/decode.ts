import { type Command, Option } from "commander";
import { decodeText } from "../../shared/config/text_file.ts";
import { type DialectName, dialectNames, dialects } from "../../shared/registry/dialects.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { BUS_WARNING, HIP_FILTER, isBusTraffic } from "../decode/bus_traffic.ts";
import { CaptureError, type ReadBytes, readFrames } from "../decode/capture_file.ts";
import { Decoder } from "../decode/decoder.ts";
import { formatJson, formatText } from "../decode/format.ts";
import { KeyLog, KeyLogError } from "../decode/key_log.ts";
import { knowsLinkType } from "../decode/link_layer.ts";
import type { Report } from "../decode/report.ts";
import { note, print } from "../console/output.ts";

interface Options {
  readonly keys?: string;
  readonly dialect: DialectName;
  readonly json?: boolean;
}

export function define(command: Command): void {
  command
    .argument("<pcap>", "a pcap or pcapng file, or - for standard input")
    .option("--keys <file>", "secrets, as crypto.key_log writes them")
    .addOption(
      new Option("--dialect <name>", "how the hosts depart from the RFCs").choices(dialectNames).default("rfc"),
    )
    .option("--json", "print one JSON object a line, for each HIP or ESP packet")
    .action(decode);
}

function decode(path: string, { keys, dialect, json }: Options): void {
  const decoder = new Decoder(keys === undefined ? new KeyLog() : readKeyLog(keys), dialects[dialect]);
  const counts = { true: 0, false: 0, null: 0 };
  const unknownLinkTypes = new Set<number>();
  let holdsBus = false;
  const show = (reports: Report[]): void => {
    for (const report of reports) {
      counts[`${report.verified}`]++;
      print(json ? formatJson(report) : formatText(report));
    }
  };
  try {
    for (const frame of readFrames(open(path))) {
      if (!knowsLinkType(frame.linkType)) unknownLinkTypes.add(frame.linkType);
      holdsBus ||= isBusTraffic(frame);
      show(decoder.decode(frame));
    }
  } catch (error) {
    throw error instanceof CaptureError ? new UserError(`${path}: ${error.message}`) : error;
  } finally {
    show(decoder.end());
    if (holdsBus) note(BUS_WARNING);
  }
  const total = counts.true + counts.false + counts.null;
  if (unknownLinkTypes.size > 0) {
    const problem = `${path}: cannot read frames of link type ${
      [...unknownLinkTypes].join(", ")
    }; capture with -i any ${HIP_FILTER}`;
    if (total === 0) throw new UserError(problem);
    note(problem);
  }
  if (!json) note(`${total} packets: ${counts.true} verified, ${counts.false} failed, ${counts.null} not checked`);
  if (counts.false > 0 && dialect === "rfc") note("some packets failed; OpenHIP's and cutehip's need --dialect");
}

function open(path: string): ReadBytes {
  const attempt = <Result>(action: () => Result): Result => {
    try {
      return action();
    } catch (error) {
      throw new UserError(`cannot read ${path}: ${causeOf(error)}`, 2);
    }
  };
  const file = path === "-" ? Deno.stdin : attempt(() => Deno.openSync(path));
  return (length) => {
    const bytes = new Uint8Array(length);
    let filled = 0;
    while (filled < length) {
      const count = attempt(() => file.readSync(bytes.subarray(filled)));
      if (count === null) break;
      filled += count;
    }
    return bytes.subarray(0, filled);
  };
}

function readKeyLog(path: string): KeyLog {
  try {
    return new KeyLog(decodeText(path, Deno.readFileSync(path)));
  } catch (error) {
    if (error instanceof UserError) throw error;
    if (error instanceof KeyLogError) throw new UserError(`${path}:${error.line}: ${error.message}`, 2);
    throw new UserError(`cannot read ${path}: ${causeOf(error)}`, 2);
  }
}
