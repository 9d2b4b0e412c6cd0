import assert from "node:assert/strict";
import { contract } from "../../shared/bus/contract.ts";
import { subjectOf } from "../../shared/bus/subjects.ts";
import { REFERENCE, subjectReference } from "../tools/subject_reference.ts";

Deno.test("every declared message is in the contract, under a subject of its own", async () => {
  const directory = new URL("../../shared/bus/contract/", import.meta.url);
  for (const { name } of Deno.readDirSync(directory)) {
    for (const declared of Object.values(await import(`${directory}${name}`))) {
      if (declared?.verb) assert.ok(contract.includes(declared), `${name}: ${declared.verb}`);
    }
  }
  assert.equal(new Set(contract.map((message) => subjectOf("n", message))).size, contract.length);
});

Deno.test("the reference of subjects is current", () => {
  assert.ok(Deno.readTextFileSync(REFERENCE) === subjectReference(), 'run "./dev subjects"');
});
