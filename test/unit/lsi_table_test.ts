import assert from "node:assert/strict";
import { LsiFile } from "../../services/resolver/lsi_file.ts";
import { LsiTable, MAX_LSIS } from "../../services/resolver/lsi_table.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { LsiPool } from "../../shared/net/lsi.ts";

/** In a /29, all of these would like the same LSI. */
const hit = (n: number) => `2001:22:${(n + 1).toString(16)}::1` as Hit;

function scratch() {
  const directory = Deno.makeTempDirSync();
  const warnings: string[] = [];
  const warn = (message: string) => void warnings.push(message);
  const open = (prefix = "10.0.0.0/29", inUse = (_: Hit) => false) =>
    new LsiTable(new LsiPool(prefix), new LsiFile(directory, { debug: warn, info: warn, warn, error: warn }), inUse);
  const remove = () => Deno.removeSync(directory, { recursive: true });
  return { directory, file: `${directory}/lsis`, warnings, open, [Symbol.dispose]: remove };
}

const test = (name: string, fn: () => void) => Deno.test({ name, fn, sanitizeOps: false, sanitizeResources: false });
const lsiOf = (table: LsiTable, n: number) => table.assign([hit(n)])[0]?.lsi;

test("replicas never give one LSI to two HITs, and a restart keeps them all", () => {
  using disk = scratch();
  const replicas = [disk.open(), disk.open()];
  const lsis = [0, 1, 2, 3].map((n) => lsiOf(replicas[n % 2], n));
  assert.equal(new Set(lsis).size, 4);
  for (const table of [...replicas, disk.open()]) {
    assert.deepEqual([3, 2, 1, 0].map((n) => lsiOf(table, n)).reverse(), lsis);
  }
  assert.match(Deno.readTextFileSync(disk.file), /^hipnet-lsis 1 /);
  assert.deepEqual(disk.warnings, []);
});

test("a full table gives away the LSI that was unused for longest, and never one in use", () => {
  using disk = scratch();
  const pinned = new Set([hit(0)]);
  const table = disk.open(undefined, (each) => pinned.has(each));
  const lsis = [0, 1, 2, 3, 4, 5].map((n) => lsiOf(table, n));
  assert.deepEqual(lsis.toSorted(), [1, 2, 3, 4, 5, 6].map((n) => `10.0.0.${n}`));
  lsiOf(table, 1);
  assert.equal(lsiOf(table, 6), lsis[2]);
  assert.equal(disk.open().byHit(hit(2)), undefined);
  for (const entry of table.entries()) pinned.add(entry.hit);
  assert.equal(lsiOf(table, 7), undefined);
});

test("the table and its file stay bounded, and a replica follows the file's replacement", () => {
  using disk = scratch();
  const [writer, reader] = [disk.open(), disk.open()];
  const many = Array.from({ length: MAX_LSIS + 100 }, (_, n) => hit(n));
  for (let round = 0; round < 2; round++) writer.assign(many);
  assert.equal(Deno.readTextFileSync(disk.file).trimEnd().split("\n").length, 1 + 6);
  reader.catchUp();
  assert.deepEqual([...reader.entries()], [...writer.entries()]);
});

test("later names do not push out the first under which a HIT was found", () => {
  using disk = scratch();
  const table = disk.open();
  for (const name of ["a.net", "b.net", "c.net", "d.net", "e.net", "a.net"]) table.assign([hit(0)], name);
  assert.deepEqual(disk.open().byHit(hit(0))?.names, ["a.net", "c.net", "d.net", "e.net"]);
});

test("a write that was cut short at any byte loses no earlier LSI", () => {
  using disk = scratch();
  const table = disk.open();
  const first = lsiOf(table, 0);
  const sound = Deno.statSync(disk.file).size;
  lsiOf(table, 1);
  const whole = Deno.readFileSync(disk.file);
  for (let length = sound; length < whole.length; length++) {
    Deno.writeFileSync(disk.file, whole.subarray(0, length));
    const next = lsiOf(disk.open(), 2);
    assert.deepEqual([...disk.open().entries()].map(({ lsi }) => lsi), [first, next]);
  }
  assert.deepEqual(disk.warnings, []);
});

test("while the file cannot be written LSIs are given out with one warning, and are stored afterwards", () => {
  using disk = scratch();
  const table = disk.open();
  Deno.renameSync(disk.directory, `${disk.directory}.away`);
  const lsis = [0, 1].map((n) => lsiOf(table, n));
  Deno.renameSync(`${disk.directory}.away`, disk.directory);
  table.catchUp();
  assert.deepEqual([...disk.open().entries()].map(({ lsi }) => lsi), lsis);
  assert.equal(disk.warnings.length, 1);
});

test("a damaged line is skipped, and a file of a later format is refused and left alone", () => {
  using disk = scratch();
  Deno.writeTextFileSync(disk.file, `hipnet-lsis 1 x\nrubbish\n10.0.0.5 ${hit(0)}\n`);
  assert.equal(lsiOf(disk.open(), 0), "10.0.0.5");
  assert.match(disk.warnings.join(), /skipped damaged lines/);
  Deno.writeTextFileSync(disk.file, "hipnet-lsis 2 x\n");
  assert.throws(() => disk.open(), /format version 2/);
  assert.equal(Deno.readTextFileSync(disk.file), "hipnet-lsis 2 x\n");
});
