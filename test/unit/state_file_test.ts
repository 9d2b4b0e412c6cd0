import assert from "node:assert/strict";
import { z } from "zod";
import { StateFile } from "../../shared/process/state_file.ts";

Deno.test("a state file carries its version, and one that is damaged or of another version is refused", () => {
  const directory = Deno.makeTempDirSync();
  const file = new StateFile(`${directory}/counts.json`, 2, z.array(z.int()));
  assert.equal(file.read(), undefined);
  file.write([1, 2]);
  assert.deepEqual(file.read(), [1, 2]);
  assert.equal(Deno.readTextFileSync(file.path), '{"version":2,"data":[1,2]}\n');
  assert.throws(() => new StateFile(file.path, 1, z.unknown()).read(), /counts.json has format version 2/);
  for (const damaged of ["", '{"version":2,"da', "null", '{"version":2,"data":["x"]}']) {
    Deno.writeTextFileSync(file.path, damaged);
    assert.throws(() => file.read(), /counts.json is damaged/);
  }
  Deno.removeSync(directory, { recursive: true });
});

Deno.test("a writer that is killed leaves a whole file", async () => {
  const directory = Deno.makeTempDirSync();
  const file = new StateFile(`${directory}/big.json`, 1, z.string().length(1e6));
  const writer = `
    import { StateFile } from "${import.meta.resolve("../../shared/process/state_file.ts")}";
    for (let i = 0;; i++) new StateFile("${file.path}", 1).write(String(i % 10).repeat(1e6)), console.log(i);`;
  for (let round = 0; round < 5; round++) {
    const child = new Deno.Command(Deno.execPath(), { args: ["eval", writer], stdout: "piped" }).spawn();
    for await (const _ of child.stdout) {
      await new Promise((resolve) => setTimeout(resolve, 3 * round));
      child.kill("SIGKILL");
      break;
    }
    await child.status;
    assert.match(file.read()!, /^(\d)\1{999}/);
  }
  Deno.removeSync(directory, { recursive: true });
});
