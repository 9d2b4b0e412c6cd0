import { assertNamedTestsExist } from "./named_tests.ts";

Deno.test("every test that the page on conformance names exists", () => {
  assertNamedTestsExist(new URL("../../docs/reference/conformance.md", import.meta.url));
});
