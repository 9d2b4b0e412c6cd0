import assert from "node:assert/strict";
import { Cells, newChunk } from "../../../services/forwarder/memory/cells.ts";
import { Ledger } from "../../../services/forwarder/memory/ledger.ts";

function emptyLedger(): Ledger {
  const cells = new Cells();
  cells.add(newChunk());
  return new Ledger(cells, 0, true);
}

Deno.test("a clear HIP packet pays for signaling, and for no data", () => {
  const ledger = emptyLedger();
  ledger.earnForSignaling(500, 0);
  assert.ok(!ledger.pay(1, 0));
  assert.deepEqual([1, 2, 3].map(() => ledger.borrow(300, 0, 0)), [true, true, false]);
});

Deno.test("signaling's debt outlasts any wait, and is repaid before data gets credit", () => {
  const ledger = emptyLedger();
  const later = 3_600_000;
  assert.ok(ledger.borrow(1200, 1024, 0));
  assert.ok(!ledger.borrow(1, 1024, later));
  ledger.earn(1500, 0, later);
  assert.deepEqual([ledger.pay(301, later), ledger.pay(300, later)], [false, true]);
  assert.ok(ledger.borrow(1200, 1024, later));
});
