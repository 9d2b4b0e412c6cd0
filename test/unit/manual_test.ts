import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { summaries } from "../../cli/command_table.ts";
import { parseSettings } from "../../shared/config/load.ts";
import { settingsByTable } from "../../shared/config/problems.ts";

const page = (name: string) => Deno.readTextFileSync(new URL(`../../docs/reference/${name}.md`, import.meta.url));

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

Deno.test("every link between pages leads to a file, and to a heading in it", () => {
  const docs = new URL("../../docs/", import.meta.url);
  const pages = ["../README.md", "../CONTRIBUTING.md", ...readdirSync(docs, { recursive: true })].filter((n) =>
    /\.md$/.test(n)
  );
  const anchorOf = (heading: string) => heading.toLowerCase().replace(/^#+ |[^\w -]/g, "").replaceAll(" ", "-");
  const prose = (page: URL) => Deno.readTextFileSync(page).replace(/```[^]*?```/g, "");
  const links = pages.map((name) => new URL(name, docs)).flatMap((from) =>
    [...prose(from).matchAll(/\]\((?!https?:)([^)]+)\)/g)].map(([, to]) => new URL(to, from))
  );
  const isBroken = (link: URL) => {
    const headings = prose(link).match(/^#+ .*/gm) ?? [];
    return link.hash !== "" && !headings.some((heading) => `#${anchorOf(heading)}` === link.hash);
  };
  assert.ok(links.length > 50);
  assert.deepEqual(links.filter(isBroken).map(String), []);
});
