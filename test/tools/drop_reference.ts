/** Writes docs/reference/drops.md from the tables of drop reasons. */
import { dropTables } from "../../shared/registry/drops/reasons.ts";

export const REFERENCE = new URL("../../docs/reference/drops.md", import.meta.url);

const INTRODUCTION = `# Drop reasons

Each packet or message that a service discards is counted under a reason. \`hipnet status\`, \`hipnet monitor\` and the
metric \`hipnet_drops_total\` show the counts by service, since each process started. A few drops are normal: look for a
count that rises while something fails. [Limits](limits.md) has the bounds that some reasons refer to.

\`./dev drops\` generates this page from the tables in \`shared/registry/drops/\`.
`;

/** Lines up the columns as `deno fmt` does. */
function table(rows: string[][]): string {
  const widths = rows[0].map((_, i) => Math.max(...rows.map((row) => row[i].length)));
  const line = (row: string[]) => `| ${row.map((cell, i) => cell.padEnd(widths[i])).join(" | ")} |\n`;
  return [rows[0], widths.map((width) => "-".repeat(width)), ...rows.slice(1)].map(line).join("");
}

export function dropReference(): string {
  const sections = Object.entries(dropTables).map(([who, meanings]) => {
    const rows = Object.entries(meanings).map(([reason, meaning]) => [`\`${reason}\``, meaning]);
    return `## Counted by ${who}\n\n${table([["Reason", "Meaning"], ...rows])}`;
  });
  return [INTRODUCTION, ...sections].join("\n");
}

if (import.meta.main) Deno.writeTextFileSync(REFERENCE, dropReference());
