import type { Finding } from "../../../cli/doctor/finding.ts";
import type { HipNode } from "../../../cli/sandbox/node.ts";

/** Runs `hipnet doctor`. Each line of the report reads "level check: text (fix)". */
export async function doctor(node: HipNode) {
  const { code, stdout } = await node.host.try(node.command("doctor", "--json"));
  const findings: Finding[] = JSON.parse(stdout).findings;
  return {
    code,
    report: findings.map(({ level, check, text, fix }) => `${level} ${check}: ${text} (${fix})`).join("\n"),
  };
}
