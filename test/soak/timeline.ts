import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { type HipNode, sleep, type Transfer } from "../e2e/lab/mod.ts";
import { LONGEST_STALL, type Span } from "./stalls.ts";

/** A stall's timeline begins this long before it. */
const LEAD_IN = seconds(10);
/** The ends of a transfer are looked at when it has stood still for this long, and again each time as long has passed. */
const LOOK_AFTER = LONGEST_STALL;
const MAX_LOOKS = 4;

export function timeOfDay(at: Millis): string {
  return new Date(at).toISOString().slice(11, 23);
}

/** The lines of a node's log, each with its time. One that names none, as a stack trace, takes that of the line before. */
function logOf({ log }: HipNode): { at: Millis; text: string }[] {
  let at = 0;
  return log.split("\n").filter(Boolean).map((line) => {
    const [, time, rest = line] = /^\{"time":"(.+?)",(.*)\}$/.exec(line) ?? [];
    return { at: at = time ? Date.parse(time) : at, text: rest.replaceAll('"', "") };
  });
}

/** What was done to each node and seen of it, from which a stall can be traced afterwards. */
export class Timeline {
  readonly #notes: { at: Millis; node: HipNode; text: string }[] = [];
  /** `hipnet status` takes a second of CPU time, so a look at every stall at once would starve the nodes into more. */
  #looking = false;

  note(node: HipNode, text: string): void {
    this.#notes.push({ at: Date.now(), node, text });
  }

  /** Notes the state of both ends while a transfer stands still, until `signal` aborts. */
  async watch(transfer: Transfer, ends: HipNode[], signal: AbortSignal): Promise<void> {
    for (let [received, since, looks] = [0, Date.now(), 0]; !signal.aborted; await sleep(500)) {
      if (transfer.received > received) [received, since, looks] = [transfer.received, Date.now(), 0];
      if (this.#looking || looks === MAX_LOOKS || Date.now() < since + (looks + 1) * LOOK_AFTER) continue;
      looks++;
      this.#looking = true;
      await Promise.all(ends.map(async (node) => {
        for (const command of ["ss --ipv6 --tcp --info --options", "cat /proc/loadavg", node.command("status")]) {
          const { stdout, stderr } = await node.host.try(command).catch((error) => ({ stdout: "", stderr: error }));
          this.note(node, `${stdout}${stderr}`.trimEnd());
        }
      }));
      await sleep(LOOK_AFTER);
      this.#looking = false;
    }
  }

  /** The notes and logs of these nodes around a stall, in order of time. */
  around({ from, to }: Span, nodes: HipNode[]): string {
    const logs = nodes.flatMap((node) => logOf(node).map((line) => ({ ...line, node })));
    return [...this.#notes.filter(({ node }) => nodes.includes(node)), ...logs]
      .filter(({ at }) => at >= from - LEAD_IN && at <= to + seconds(1))
      .sort((a, b) => a.at - b.at)
      .map(({ at, node, text }) => `${timeOfDay(at)} ${node.name} ${text.replaceAll("\n", "\n    ")}`).join("\n");
  }
}
