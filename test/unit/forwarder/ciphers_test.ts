import assert from "node:assert/strict";
import { profileOf, secretOf } from "../../../services/forwarder/control/sa_specs.ts";
import { Cells, newChunk } from "../../../services/forwarder/memory/cells.ts";
import type { EspCipher } from "../../../services/forwarder/plane/environment.ts";
import { Ciphers, OutboundSa } from "../../../services/forwarder/plane/tables/sas.ts";

Deno.test("a thread keeps only so many ciphers, and makes a freed one again from the same keys", () => {
  const keys = { suite: 9, encryption: new Uint8Array(32).fill(1), authentication: new Uint8Array(32).fill(2) };
  const cells = new Cells();
  cells.add(newChunk());
  const spec = { pair: 0, secret: secretOf(keys), profile: profileOf(keys, {})!, cell: 0 };
  const sas = Array.from({ length: 3000 }, (_, i) => new OutboundSa({ ...spec, spi: 0xffff_0000 + i }, cells));
  const alive = new Set<number>();
  const ciphers = new Ciphers((made) => {
    if (made.spi === 0xffff_0000) assert.deepEqual(made.keys, keys);
    alive.add(made.spi);
    return { free: () => assert.ok(alive.delete(made.spi)) } as EspCipher;
  });
  for (const sa of sas) ciphers.of(sa);
  assert.deepEqual([alive.size, alive.has(0xffff_0000)], [2048, false]);
  ciphers.of(sas[0]);
  assert.deepEqual([alive.size, alive.has(0xffff_0000)], [2048, true]);
});
