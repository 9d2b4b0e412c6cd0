import assert from "node:assert/strict";
import fc from "fast-check";
import { longestMatch, prefixTable } from "../../../services/forwarder/memory/prefix_table.ts";
import { ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import { covers, hostPrefix, splitPrefix } from "../../../shared/net/prefix.ts";

function find(table, address) {
  const bytes = ipToBytes(address);
  return longestMatch(table, new DataView(bytes.buffer), 0, bytes.length === 4);
}

/** Few different bytes, so that prefixes nest and touch, also at both ends of the address space. */
const addresses = fc.constantFrom(4, 16).chain((length) =>
  fc.array(fc.constantFrom(0, 0, 0x7f, 0x80, 0xff, 0xff), { minLength: length, maxLength: length })
).map((bytes) => ipFromBytes(Uint8Array.from(bytes)));

Deno.test("a table finds what a search through all its prefixes finds, holes included", () => {
  const entry = fc.tuple(addresses, fc.nat(128), fc.option(fc.nat(), { nil: undefined }));
  const check = (written, others) => {
    const entries = written.map(([address, bits, value]) => [
      `${address}/${address.includes(":") ? bits : bits % 33}`,
      value,
    ]);
    const table = structuredClone(prefixTable(entries));
    const longestLast = entries.toSorted(([a], [b]) => splitPrefix(a).length - splitPrefix(b).length);
    for (const address of [...written.map(([address]) => address), ...others]) {
      assert.equal(find(table, address), longestLast.findLast(([prefix]) => covers(prefix, hostPrefix(address)))?.[1]);
    }
  };
  fc.assert(fc.property(fc.array(entry, { maxLength: 30, size: "max" }), fc.array(addresses), check), { seed: 1 });
});

Deno.test("a prefix can take on the values of those around it", () => {
  const entries = [["10.1.0.0/16", "b"], ["10.0.0.0/8", "a"], ["10.1.2.0/24", "c"], ["10.1.0.0/16", "B"]];
  const table = prefixTable(entries, (inner, outer) => outer + inner);
  const found = ["10.1.2.3", "10.1.3.0", "10.2.0.0", "11.0.0.0"].map((address) => find(table, address));
  assert.deepEqual(found, ["abBc", "abB", "a", undefined]);
});
