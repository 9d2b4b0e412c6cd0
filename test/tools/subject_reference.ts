/** Writes docs/reference/subjects.md from the contract: `./dev subjects`. */
import { z } from "zod";
import { contract } from "../../shared/bus/contract.ts";
import type { Message, Request } from "../../shared/bus/declare.ts";
import { PARTITIONS, subjectOf } from "../../shared/bus/subjects.ts";
import { Endpoint, HitSchema, IpSchema, Path } from "../../shared/net/path.ts";

export const REFERENCE = new URL("../../docs/reference/subjects.md", import.meta.url);

const INTRODUCTION = `# Subjects on the bus

\`./dev subjects\` generates this page from \`shared/bus/contract/\`, which also gives each role its NATS permissions.

- Bodies are JSON, and are validated on receipt. \`bytes\` are base64; addresses and HITs are in canonical text form.
- A request is answered with \`{"ok": reply}\` or \`{"error": "cause"}\`, and only to the inbox of its node's
  command line or of a monitor, or to a NATS client's default inbox (\`_INBOX.ID\`, \`_INBOX.ID.TOKEN\`).
- \`<partition>\` is the peer's HIT modulo ${PARTITIONS}. The signaling replica that holds the partition receives the message.
- Each service also answers \`$SRV.PING\`, \`$SRV.INFO\` and \`$SRV.STATS\`, with its node in \`metadata.node\`.
- The JetStream KV buckets \`hip_<node>_signaling\` and \`hip_<node>_rvs\` hold the leases and the registrations.
`;

type Json = z.core.JSONSchema.BaseSchema;

const named = new Map<z.core.$ZodType, string>([[HitSchema, "HIT"], [IpSchema, "IP"], [Endpoint, "Endpoint"], [
  Path,
  "Path",
]]);

function range(least?: number, most?: number): string {
  const [low, high] = [least, most].map((bound) => Math.abs(bound ?? Infinity) < Number.MAX_SAFE_INTEGER ? bound : "");
  return low === "" && high === "" ? "" : `(${low}..${high})`;
}

function spell(json: Json, indent: string, top = false): string {
  if (json.title && !top) return json.title;
  const choices = json.anyOf ?? json.oneOf;
  if (choices) return choices.map((choice) => spell(choice, indent)).join(" | ");
  if (json.enum || "const" in json) {
    return (json.enum ?? [json.const]).map((value) => JSON.stringify(value)).join(" | ");
  }
  if (json.type === "array") return `[${spell(json.items as Json, indent)}]${range(json.minItems, json.maxItems)}`;
  if (json.type === "string") return json.contentEncoding ? "bytes" : `string${range(json.minLength, json.maxLength)}`;
  if (json.type !== "object") return `${json.type}${range(json.minimum, json.maximum)}`;
  if (!json.properties) return `{ [name]: ${spell(json.additionalProperties as Json, indent)} }`;
  const fields = Object.entries(json.properties).map(([name, field]) =>
    `${name}${json.required?.includes(name) ? "" : "?"}: ${spell(field as Json, `${indent}  `)}`
  );
  if (fields.length === 0) return "{}";
  const line = `{ ${fields.join(", ")} }`;
  return line.length <= 90 && !line.includes("\n")
    ? line
    : `{\n${fields.map((field) => `${indent}  ${field}\n`).join("")}${indent}}`;
}

function shapeOf(schema: z.ZodType): string {
  const json = z.toJSONSchema(schema, {
    io: "input",
    override: ({ zodSchema, jsonSchema }) => void (jsonSchema.title = named.get(zodSchema) ?? jsonSchema.title),
  });
  return spell(json, "", true);
}

function receivers(message: Message | Request): string {
  if (message.kind === "event") return message.to.join(", ");
  return message.queue ? `one replica of ${message.to}` : message.to;
}

function section(message: Message | Request): string {
  const kind = message.kind[0].toUpperCase() + message.kind.slice(1);
  const reply = message.kind === "request" ? `\nreply: ${shapeOf(message.reply)}` : "";
  return `### \`${subjectOf("<node>", message, "<partition>")}\`\n\n` +
    `${kind} from ${message.from.join(", ")} to ${receivers(message)}. ${message.doc}\n\n` +
    `\`\`\`text\n${shapeOf(message.body)}${reply}\n\`\`\`\n`;
}

export function subjectReference(): string {
  const types = `## Common types\n\n\`\`\`text\nEndpoint: ${shapeOf(Endpoint)}\nPath: ${shapeOf(Path)}\n\`\`\`\n`;
  const groups = Map.groupBy(contract, (message) => message.kind === "event" ? "Events" : `To ${message.to}`);
  const parts = [...groups].flatMap(([title, messages]) => [`## ${title}\n`, ...messages.map(section)]);
  return [INTRODUCTION, types, ...parts].join("\n");
}

if (import.meta.main) Deno.writeTextFileSync(REFERENCE, subjectReference());
