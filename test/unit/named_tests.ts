/**
 * A page names a test as `[label] "part of its name"`, and defines each label at its end as a link to the test's file.
 */
import assert from "node:assert/strict";

/** Fails unless every label is defined and used, and every quotation is from the name of a test in its label's file. */
export function assertNamedTestsExist(url: URL): void {
  const page = Deno.readTextFileSync(url);
  const files = new Map([...page.matchAll(/^\[(.+)\]: (.+_test\.ts)$/gm)].map(([, label, path]) => [label, path]));
  const prose = page.replace(/^```[^]*?^```|`[^`\n]*`/gm, "");
  const references = [...prose.matchAll(/\[([^\]]+)\](?![(]|: )((?: "[^"]+")*)/g)];
  assert.deepEqual(new Set(references.map(([, label]) => label)), new Set(files.keys()));
  const missing = references.flatMap(([, label, quotations]) => {
    const source = Deno.readTextFileSync(new URL(files.get(label)!, url));
    const names = [...source.matchAll(/(?:test|Test|step)\(\s*(?:\{\s*name:\s*)?("(?:[^"\\]|\\.)*"|`[^`]*`|'[^']*')/g)];
    return quotations.split('"').filter((_, i) => i % 2 === 1)
      .filter((quotation) => !names.some(([, name]) => name.includes(quotation)))
      .map((quotation) => `${files.get(label)}: ${quotation}`);
  });
  assert.deepEqual(missing, []);
}
