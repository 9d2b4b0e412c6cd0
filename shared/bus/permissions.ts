import { contract } from "./contract.ts";
import type { Role } from "./declare.ts";
import { bucketOf, INBOXES, inboxOf, subjectOf } from "./subjects.ts";

export interface Permissions {
  readonly publish: string[];
  readonly subscribe: string[];
}

/**
 * Whoever may create a stream can have it capture any subject. So signaling, which has every key already, creates
 * both buckets, and rvs may only write to its own and watch it.
 */
function jetStreamSubjects(node: string, role: Role): string[] {
  if (role !== "signaling" && role !== "rvs") return [];
  const stream = `KV_${bucketOf(node, role)}`;
  const both = ["$JS.API.INFO", `$JS.API.STREAM.INFO.${stream}`, `$KV.${bucketOf(node, role)}.>`];
  if (role === "rvs") {
    const consumers = ["CREATE", "INFO", "DELETE"].map((verb) => `$JS.API.CONSUMER.${verb}.${stream}.>`);
    return [...both, `$JS.API.CONSUMER.CREATE.${stream}`, ...consumers, `$JS.FC.${stream}.>`];
  }
  const other = `KV_${bucketOf(node, "rvs")}`;
  return [
    ...both,
    `$JS.API.STREAM.CREATE.${stream}`,
    `$JS.API.STREAM.MSG.GET.${stream}`,
    `$JS.API.STREAM.CREATE.${other}`,
    `$JS.API.STREAM.INFO.${other}`,
  ];
}

/** What the contract lets a role publish and subscribe to. A monitor may watch every node of a shared server. */
export function permissionsOf(node: string, role: Role): Permissions {
  const scope = role === "monitor" ? "*" : node;
  const client = role === "cli" || role === "monitor";
  const sent = contract.filter(({ from }) => from.includes(role));
  const received = contract.filter(({ to }) => [to].flat().includes(role));
  return {
    publish: [
      ...sent.map((message) => subjectOf(scope, message)),
      client ? "$SRV.>" : `${INBOXES}.>`,
      ...jetStreamSubjects(node, role),
    ],
    subscribe: [
      ...received.map((message) => subjectOf(scope, message)),
      `${inboxOf(node, role)}.>`,
      ...client ? [] : ["$SRV.>"],
    ],
  };
}
