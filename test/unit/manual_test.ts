import assert from "node:assert/strict";
import { summaries } from "../../cli/command_table.ts";
import { parseSettings } from "../../shared/config/load.ts";
import { settingsByTable } from "../../shared/config/problems.ts";

const page = (name: string) => Deno.readTextFileSync(new URL(`../../docs/${name}.md`, import.meta.url));

Deno.test("the page on configuration has a row for every setting and no other, and its example is valid", () => {
  const sections = page("configuration").split(/^## /m);
  const tables = settingsByTable();
  for (const [table, keys] of tables) {
    const section = sections.find((text) => /^\[*([\w ]+)/.exec(text)?.[1] === (table || "Top level")) ?? "";
    const rows = (section.match(/^\| `[^|]*/gm) ?? []).flatMap((cell) => cell.match(/\w+/g));
    assert.deepEqual(rows.sort(), keys.filter((key) => table || !tables.has(key)).sort(), table);
  }
  assert.equal(parseSettings(/```toml\n([^`]*)/.exec(sections[0])![1], "hipnet.toml").peers.length, 2);
});

Deno.test("the page on the command line has a row for every command", () => {
  assert.deepEqual(
    Object.keys(summaries).filter((name) => !new RegExp(`^\\| \`${name}\\b`, "m").test(page("cli"))),
    [],
  );
});
