import assert from "node:assert/strict";
import { cacheDirectory, fingerprint } from "../../cli/node/installation.ts";

Deno.test("an edit changes the fingerprint, also if another file was written while the clock was ahead", () => {
  const changedAt = { "/": 9000, "/edited": 1000 };
  const { lstatSync } = Deno;
  Deno.lstatSync = (path) => ({ ctime: new Date(changedAt[path]) });
  try {
    const before = fingerprint(Object.keys(changedAt));
    changedAt["/edited"] = 2000;
    assert.notEqual(fingerprint(Object.keys(changedAt)), before);
  } finally {
    Deno.lstatSync = lstatSync;
  }
});

Deno.test("a relative XDG_CACHE_HOME is passed over", () => {
  const relative = `${"../".repeat(Deno.cwd().split("/").length)}usr`;
  assert.deepEqual([relative, ".", "/usr"].map(cacheDirectory), ["/var/cache", "/var/cache", "/usr"]);
});
