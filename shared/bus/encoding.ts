import { z } from "zod";

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** Otherwise zod compiles each object's schema at its first message, while a packet waits. See "Tuning" in docs/performance.md. */
const UNCOMPILED = { jitless: true };

export type Decoded<Value> = { readonly value: Value } | { readonly problem: string };

/** JSON. Throws if the schema refuses the value; fields that the schema does not name are left out. */
export function encode<Schema extends z.ZodType>(schema: Schema, value: z.output<Schema>): Uint8Array {
  return encoder.encode(JSON.stringify(z.encode(schema, value, UNCOMPILED)));
}

/** The problem names the field and never its content, which may be a key. */
export function decode<Schema extends z.ZodType>(schema: Schema, data: Uint8Array): Decoded<z.output<Schema>> {
  let json: unknown;
  try {
    json = JSON.parse(decoder.decode(data));
  } catch {
    return { problem: "not JSON" };
  }
  const result = schema.safeParse(json, UNCOMPILED);
  if (result.success) return { value: result.data };
  const [{ path, message }] = result.error.issues;
  return { problem: `${path.join(".") || "body"}: ${message}` };
}

/** A request's answer: `{ok: reply}` or `{error: cause}`. */
export function answerSchema<Reply extends z.ZodType>(
  reply: Reply,
): z.ZodType<{ ok: z.output<Reply> } | { error: string }> {
  return z.union([z.object({ ok: reply }), z.object({ error: z.string() })]) as z.ZodType<
    { ok: z.output<Reply> } | { error: string }
  >;
}
