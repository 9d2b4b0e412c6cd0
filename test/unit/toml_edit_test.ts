import assert from "node:assert/strict";
import { parse } from "smol-toml";
import { appendTable, removeElement, removeValue, setInTable, setValue } from "../../cli/node/toml_edit.ts";

const TABLES = `# mine
[[peers]] # first
name = "a" # [[peers]]
# about a
addresses = [
  "x", # home
]

# about b
[[ "peers" ]]
name = 'b'

[access]
allow = ["p", "q"] # both`;

Deno.test("a table is appended in the file's own form and line ends", () => {
  const entry = { name: "c", via: ["a", "b"] };
  assert.equal(appendTable(TABLES, "peers", entry), `${TABLES}\n\n[[peers]]\nname = "c"\nvia = ["a", "b"]\n`);
  assert.equal(appendTable("port = 1\r\n", "peers", { name: "c" }), 'port = 1\r\n\r\n[[peers]]\r\nname = "c"\r\n');
  assert.equal(appendTable("peers = [] # none", "peers", { name: "c" }), 'peers = [{ name = "c" }] # none');
  assert.equal(appendTable("peers = [{a=1},]", "peers", { name: "c" }), 'peers = [{a=1}, { name = "c" },]');
});

Deno.test("removing a table leaves the comments that have lines of their own", () => {
  assert.equal(
    removeElement(TABLES, ["peers", 0]),
    `# mine\n# about a\n\n${TABLES.slice(TABLES.indexOf("# about b"))}`,
  );
  assert.equal(removeElement(TABLES, ["peers", 1]), TABLES.replace(`[[ "peers" ]]\nname = 'b'\n`, ""));
});

Deno.test("an element goes with one comma", () => {
  assert.equal(removeElement(TABLES, ["access", "allow", 0]), TABLES.replace('"p", ', ""));
  assert.equal(removeElement(TABLES, ["access", "allow", 1]), TABLES.replace(', "q"', ""));
  assert.equal(removeElement(TABLES, ["peers", 0, "addresses", 0]), TABLES.replace('"x", ', ""));
  assert.equal(removeElement('peers = [{ a = "]" }, { b = 2 }]', ["peers", 0]), "peers = [{ b = 2 }]");
});

Deno.test("a value is replaced where it stands, or added to its table", () => {
  assert.equal(setValue(TABLES, ["peers", 0], "addresses", ["y"]), TABLES.replace('[\n  "x", # home\n]', '["y"]'));
  assert.equal(setValue(TABLES, ["peers", 1], "via", ["a"]), TABLES.replace("'b'", `'b'\nvia = ["a"]`));
  assert.equal(setValue("peers = [{ a = 1 }]", ["peers", 0], "b", "c"), 'peers = [{ a = 1, b = "c" }]');
});

Deno.test("a key is set in a table however the file writes that table, or lacks it", () => {
  for (
    const text of [
      "",
      "# note\nport = 1",
      "[rendezvous] # empty\r\n[dns]\r\n",
      "[rendezvous]\nrelay = false # off\n[dns]\n",
      "[rendezvous]\nserve = false\n",
      "rendezvous = {}\n",
      "rendezvous = { relay = false }\n",
      "# note\nrendezvous.relay = false\n[dns]\n",
    ]
  ) {
    const before = structuredClone(parse(text));
    const edited = setInTable(setInTable(text, "rendezvous", "serve", true), undefined, "key", "a.pem");
    const expected = { ...before, key: "a.pem", rendezvous: { ...before.rendezvous, serve: true } };
    assert.deepEqual(structuredClone(parse(edited)), expected, text);
    assert.deepEqual(edited.match(/#.*/g), text.match(/#.*/g));
  }
});

Deno.test("a key is removed from a table in either form, and a comment beside it stays", () => {
  const cases = [
    ['[[peers]]\r\nname = "a"\r\n  ports = [\r\n"tcp",\r\n]\r\nx = 1\r\n', '[[peers]]\r\nname = "a"\r\nx = 1\r\n'],
    ['[[peers]]\nname = "a"\n"ports"=["tcp"] # why', '[[peers]]\nname = "a"\n# why'],
    ['[[peers]]\nname = "a"\nports = []', '[[peers]]\nname = "a"\n'],
    ['peers = [{ ports = ["tcp"], name = "a" }]', 'peers = [{ name = "a" }]'],
    ['peers = [{ name = "a", ports = ["tcp"] }]', 'peers = [{ name = "a" }]'],
    ['peers = [{ name = "a" }]', 'peers = [{ name = "a" }]'],
  ];
  for (const [before, after] of cases) assert.equal(removeValue(before, ["peers", 0, "ports"]), after);
});
