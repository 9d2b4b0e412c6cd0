import { Buffer } from "node:buffer";
import { z } from "zod";
import type { Hit } from "../net/hit.ts";
import type { ServiceName } from "../runtime/services.ts";

export { type ServiceName, serviceNames } from "../runtime/services.ts";

/** Who holds a credential for the bus. */
export type Role = ServiceName | "cli" | "monitor";

interface Declaration<Body extends z.ZodType> {
  /** One sentence or a few for the reference of subjects. */
  readonly doc: string;
  readonly from: readonly Role[];
  readonly body: Body;
}

/** A one-way message to one service, on `hip.<node>.<to>.<verb>`. */
export interface Command<Body extends z.ZodType = z.ZodType> extends Declaration<Body> {
  readonly kind: "command";
  readonly to: ServiceName;
  readonly verb: string;
  /** Appends the HIT's partition to the subject, so that only the replica that owns that peer receives it. */
  partitionBy?(body: z.output<Body>): Hit;
  /** Any one replica receives it. Without this or `partitionBy`, every replica does. */
  readonly queue?: boolean;
  /** Only the replica that holds a valid lease on this HIT's partition may send the command. */
  fencedBy?(body: z.output<Body>): Hit;
}

/** A command that is answered. Only the command line and the monitor make requests; services never wait. */
export interface Request<Body extends z.ZodType = z.ZodType, Reply extends z.ZodType = z.ZodType>
  extends Omit<Command<Body>, "kind"> {
  readonly kind: "request";
  readonly reply: Reply;
}

/** A fact for every replica of several roles, on `hip.<node>.event.<verb>`. */
export interface Event<Body extends z.ZodType = z.ZodType> extends Declaration<Body> {
  readonly kind: "event";
  readonly to: readonly Role[];
  readonly verb: string;
}

export type Message<Body extends z.ZodType = z.ZodType> = Command<Body> | Event<Body>;

export type BodyOf<M extends { body: z.ZodType }> = z.output<M["body"]>;
export type ReplyOf<R extends { reply: z.ZodType }> = z.output<R["reply"]>;

export function command<Body extends z.ZodType>(spec: Omit<Command<Body>, "kind">): Command<Body> {
  return { kind: "command", ...spec };
}

export function request<Body extends z.ZodType, Reply extends z.ZodType>(
  spec: Omit<Request<Body, Reply>, "kind">,
): Request<Body, Reply> {
  return { kind: "request", ...spec };
}

export function event<Body extends z.ZodType>(spec: Omit<Event<Body>, "kind">): Event<Body> {
  return { kind: "event", ...spec };
}

/** Bytes in the program, base64 on the bus. */
export function bytes(maxLength: number): z.ZodType<Uint8Array, string> {
  return z.codec(z.base64().max(Math.ceil(maxLength / 3) * 4), z.custom<Uint8Array>((v) => v instanceof Uint8Array), {
    decode: (text) => new Uint8Array(Buffer.from(text, "base64")),
    encode: (value) => Buffer.from(value).toString("base64"),
  });
}
