import { printable } from "../../shared/runtime/printable.ts";
import { table } from "../console/output.ts";
import type { Picture } from "./picture.ts";
import { dropTable, handoverTable, peerTable, problemTable, replicaTable, routeTable, type Table } from "./tables.ts";

const LISTED_HANDOVERS = 5;

const ESC = "\x1b[";
const ENTER = `${ESC}?1049h${ESC}?25l${ESC}?7l`; // The alternate screen, no cursor, no wrapping.
const LEAVE = `${ESC}?7h${ESC}?25h${ESC}?1049l`;

/** The picture as lines of text, with at most this many peers of each node. */
export function describe(picture: Picture, peers?: number): string[] {
  const section = (rows: Table): string[] => rows.length > 1 ? [...table(rows), ""] : [];
  return [
    ...picture.problem ? [printable(picture.problem), ""] : [],
    ...picture.nodes.flatMap((node) => [
      printable(`Node ${node.name}  ${node.hit ?? ""}`),
      "",
      ...[problemTable(node), replicaTable(node), peerTable(node, peers), routeTable(node), dropTable(node)].flatMap(
        section,
      ),
    ]),
    ...section(handoverTable(picture, LISTED_HANDOVERS)),
  ];
}

/** The whole terminal, given back as it was when disposed. */
export class Screen implements Disposable {
  constructor() {
    write(ENTER);
  }

  show(picture: Picture): void {
    const rows = Deno.consoleSize().rows || Infinity;
    let lines = describe(picture);
    // The least busy peers make room for the drops and handovers under them.
    for (let peers = Math.min(rows, 200); lines.length > rows && peers > 0; peers--) lines = describe(picture, peers);
    write(`${ESC}H${lines.slice(0, rows).map((line) => `${ESC}2K${line}`).join("\n")}${ESC}J`);
  }

  [Symbol.dispose](): void {
    write(LEAVE);
  }
}

function write(text: string): void {
  const bytes = new TextEncoder().encode(text);
  for (let written = 0; written < bytes.length;) written += Deno.stdout.writeSync(bytes.subarray(written));
}
