import assert from "node:assert/strict";
import { dropTables } from "../../shared/registry/drops/reasons.ts";
import { dropReference, REFERENCE } from "../tools/drop_reference.ts";
import { reachableFrom, readSource, services, sources } from "../tools/source_tree.ts";

Deno.test("the reference of drop reasons is current", () => {
  assert.ok(Deno.readTextFileSync(REFERENCE) === dropReference(), 'run "./dev drops"');
});

// The type checker refuses a reason that is in no table, however it reaches the counters.
Deno.test("each service's tables hold the reasons that it counts, and no others", () => {
  for (const service of services) {
    const name = service.replace("services/", "");
    const listed = Object.entries(dropTables).filter(([who]) => who === "every service" || who.includes(name))
      .flatMap(([, meanings]) => Object.keys(meanings));
    const files = [...reachableFrom([`${service}/main.ts`])].filter((file) => /^(?!.*\/drops\/).*\.ts$/.test(file));
    const text = files.map(readSource).join();
    assert.deepEqual(listed.filter((reason) => !text.includes(`"${reason}"`)), [], `${name} never counts these`);
    const counted = [...sources(service).map(readSource).join().matchAll(/\bdrop(?:\(|: )"([^"]+)"/g)];
    assert.ok(counted.length > 0);
    assert.deepEqual(counted.map(([, reason]) => reason).filter((reason) => !listed.includes(reason)), [], name);
  }
});
