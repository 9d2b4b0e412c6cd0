import assert from "node:assert/strict";
import { assertNamedTestsExist } from "./named_tests.ts";

const page = new URL("../../docs/security.md", import.meta.url);

Deno.test("every promise on the page on security names a test, and each of those exists", () => {
  const rows = Deno.readTextFileSync(page).match(/^\| (?!Promise \|).*/gm)!;
  assert.deepEqual(rows.filter((row) => !/\| (\[[^\]]+\]( "[^"]+")+(; )?)+ \|$/.test(row)), []);
  assertNamedTestsExist(page);
});
