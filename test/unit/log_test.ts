import assert from "node:assert/strict";
import { createLog, LINE_BURST } from "../../shared/runtime/log.ts";

function recorded(terminal: boolean) {
  const lines: string[] = [];
  return { lines, log: createLog("signaling", () => "info", { terminal, write: (line) => lines.push(line) }) };
}

const HOSTILE = 'bob\x1b[2J\n12:00:00 info forged\x9b\u202e"';

Deno.test("a peer's text cannot act on the terminal or forge a line", () => {
  const { log, lines } = recorded(true);
  log.warn(HOSTILE, { peer: HOSTILE, port: 7, absent: undefined });
  assert.match(lines[0], /^\d\d:\d\d:\d\d warn {2}signaling bob[ -~]* peer="bob[ -~]*" port=7$/);
});

Deno.test("off a terminal each line is JSON, whose fixed fields no other can replace", () => {
  const { log, lines } = recorded(false);
  log.debug("not shown");
  log.info("connected", { peer: HOSTILE, level: "forged" });
  const { time: _, ...entry } = JSON.parse(lines.join());
  assert.deepEqual(entry, { level: "info", service: "signaling", message: "connected", peer: HOSTILE });
  assert.match(lines[0], /^[ -~]*$/);
});

Deno.test("a flood of warnings is cut off and counted, and hides no error", async () => {
  const { log, lines } = recorded(false);
  for (let i = 0; i < 10_000; i++) log.warn("flood");
  const shown = lines.length;
  assert.ok(shown >= LINE_BURST && shown < 2 * LINE_BURST, `${shown}`);
  log.error("grave");
  assert.match(lines.pop()!, /grave/);
  await new Promise((resolve) => setTimeout(resolve, 100));
  log.warn("later");
  assert.equal(lines.reduce((sum, line) => sum + (JSON.parse(line).suppressed ?? 0), 0), 10_000 - shown);
});
