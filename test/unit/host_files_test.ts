import assert from "node:assert/strict";
import { readHostFile } from "../../shared/dns/host_files.ts";

Deno.test("in a container, the host's resolv.conf is followed through renames and links", () => {
  const root = Deno.makeTempDirSync();
  const read = () => readHostFile("/etc/resolv.conf", root);
  const replaceWith = (make: (path: string) => void) => {
    make(`${root}/etc/draft`);
    Deno.renameSync(`${root}/etc/draft`, `${root}/etc/resolv.conf`);
  };
  try {
    for (const directory of ["etc", "run"]) Deno.mkdirSync(`${root}/${directory}`);
    for (const text of ["first", "second"]) {
      replaceWith((path) => Deno.writeTextFileSync(path, text));
      assert.equal(read(), text);
    }
    for (const target of ["/run/managed.conf", "../run/managed.conf"]) {
      Deno.writeTextFileSync(`${root}/run/managed.conf`, target);
      replaceWith((path) => Deno.symlinkSync(target, path));
      assert.equal(read(), target);
    }
  } finally {
    Deno.removeSync(root, { recursive: true });
  }
});
