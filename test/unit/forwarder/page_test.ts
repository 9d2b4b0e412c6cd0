import { assertNamedTestsExist } from "../named_tests.ts";

Deno.test("the tests that the forwarder's page names exist", () => {
  assertNamedTestsExist(new URL("../../../docs/internals/forwarder.md", import.meta.url));
});
