import type { Hit } from "../net/hit.ts";
import type { Message, Request, Role } from "./declare.ts";

/** Signaling replicas share the peers in this many fixed parts. */
export const PARTITIONS = 32;

/** The low bits of a HIT, which are a hash. */
export function partitionOf(hit: Hit): number {
  return parseInt(hit.slice(hit.lastIndexOf(":") + 1) || "0", 16) % PARTITIONS;
}

export function isPartitioned(message: Message | Request): boolean {
  return message.kind !== "event" && message.partitionBy !== undefined;
}

/** Without a partition, the subject of a partitioned message matches all of them. */
export function subjectOf(node: string, message: Message | Request, partition: number | string = "*"): string {
  const subject = `hip.${node}.${message.kind === "event" ? "event" : message.to}.${message.verb}`;
  return isPartitioned(message) ? `${subject}.${partition}` : subject;
}

/** The subject that this body is published on. */
export function subjectFor(node: string, message: Message | Request, body: unknown): string {
  const hit = message.kind === "event" ? undefined : message.partitionBy?.(body);
  return subjectOf(node, message, hit && partitionOf(hit));
}

const INBOXES = "_INBOX";

/** Each role reads replies under a prefix of its own. */
export function inboxOf(node: string, role: Role): string {
  return `${INBOXES}.${node}.${role}`;
}

/**
 * Where a service may answer: its node's command line, any node's monitor, and the inbox that a NATS client has by
 * default, as an operator's tools on a shared server do. Every role's inbox has more tokens than that one.
 */
export function replySubjects(node: string): string[] {
  return [`${inboxOf(node, "cli")}.>`, `${inboxOf("*", "monitor")}.>`, `${INBOXES}.*`, `${INBOXES}.*.*`];
}

/** NATS's wildcards: "*" stands for one token, and ">" for all the rest. */
export function matchesSubject(pattern: string, subject: string): boolean {
  const [wanted, tokens] = [pattern.split("."), subject.split(".")];
  const lengthFits = wanted.at(-1) === ">" ? tokens.length >= wanted.length : tokens.length === wanted.length;
  return lengthFits && wanted.every((token, i) => token === "*" || token === ">" || token === tokens[i]);
}

const discoveryVerbs = ["PING", "INFO", "STATS"] as const;

/** The subjects of the NATS services API on which a replica of that service answers. */
export function discoverySubjects(
  service: string,
  instance = "*",
  verbs: readonly string[] = discoveryVerbs,
): string[] {
  return verbs.flatMap((verb) => [`$SRV.${verb}`, `$SRV.${verb}.${service}`, `$SRV.${verb}.${service}.${instance}`]);
}

/** The JetStream KV bucket of a service's replicas. */
export function bucketOf(node: string, service: Role): string {
  return `hip_${node}_${service}`;
}

/** The one key in the bucket of leases. */
export const LEASES_KEY = "leases";
