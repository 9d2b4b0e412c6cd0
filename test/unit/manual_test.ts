import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { summaries } from "../../cli/command_table.ts";
import { parseSettings } from "../../shared/config/load.ts";
import { settingsByTable } from "../../shared/config/problems.ts";
import { ROOT } from "../tools/source_tree.ts";

const docs = new URL("../../docs/", import.meta.url);
const pages = ["../README.md", "../CONTRIBUTING.md", ...readdirSync(docs, { recursive: true })].filter((n) =>
  /\.md$/.test(n)
);
const prose = (page: URL) => Deno.readTextFileSync(page).replace(/```[^]*?```/g, "");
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
  const anchorOf = (heading: string) => heading.toLowerCase().replace(/^#+ |[^\w -]/g, "").replaceAll(" ", "-");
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

Deno.test("every source path that a page names exists", () => {
  const files = ["services", "shared", "cli", "test", "deploy"].flatMap((top) =>
    ["", ...readdirSync(join(ROOT, top), { recursive: true })].map((name) => join("/", top, name))
  );
  // A path may leave out its first folders, as "plane/orders.ts" does. A word in capitals stands for any name.
  const exists = (path: string) => {
    const pattern = RegExp(`/${RegExp.escape(path.replace(/\/$/, "")).replace(/\b[A-Z]{3,}\b|\\\*/g, "[^/]+")}$`);
    return files.some((file) => pattern.test(file));
  };
  const isSourcePath = (word: string) => /^((services|shared|cli|test|deploy)\/.*|\w[\w/]*(\.ts|\/\w+\/))$/.test(word);
  const named = pages.flatMap((name) => {
    const words = [...prose(new URL(name, docs)).matchAll(/`([\w./*-]+)`/g)].map(([, word]) => word);
    return words.filter(isSourcePath).map((path) => ({ name, path }));
  });
  assert.ok(named.length > 50);
  assert.deepEqual(named.filter(({ path }) => !exists(path)), []);
});

Deno.test("the index links to every page", () => {
  const index = prose(new URL("README.md", docs));
  assert.deepEqual(pages.filter((name) => !name.endsWith("README.md") && !index.includes(`](${name})`)), []);
});
