import assert from "node:assert/strict";

const docs = new URL("../../docs/reference/", import.meta.url);

Deno.test("every test that the page on conformance names exists", () => {
  const page = Deno.readTextFileSync(new URL("conformance.md", docs));
  const files = new Map([...page.matchAll(/^\[(.+)\]: (.+_test\.ts)$/gm)].map(([, label, path]) => [label, path]));
  const references = [...page.matchAll(/\[([^\]]+)\](?![(]|: )((?: "[^"]+")*)/g)];
  assert.deepEqual(new Set(references.map(([, label]) => label)), new Set(files.keys()));
  const missing = references.flatMap(([, label, quotations]) => {
    const source = Deno.readTextFileSync(new URL(files.get(label)!, docs));
    const names = [...source.matchAll(/(?:test|Test|step)\(\s*(?:\{\s*name:\s*)?("(?:[^"\\]|\\.)*"|`[^`]*`|'[^']*')/g)];
    return quotations.split('"').filter((_, i) => i % 2 === 1)
      .filter((quotation) => !names.some(([, name]) => name.includes(quotation)))
      .map((quotation) => `${files.get(label)}: ${quotation}`);
  });
  assert.deepEqual(missing, []);
});
