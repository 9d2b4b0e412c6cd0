import type { z } from "zod";
import type { Message, Request } from "./declare.ts";

export interface Answer<Reply> {
  ok(reply: Reply): void;
  /** `cause` is shown to the user as it is. */
  fail(cause: string): void;
}

/**
 * A service's view of the bus. Delivery is at most once, and in order for one sender. A handler only ever sees a body
 * that its schema accepted, and is never called from within `send`.
 */
export interface Bus {
  send<Body extends z.ZodType>(message: Message<Body>, body: z.output<Body>): void;
  on<Body extends z.ZodType>(message: Message<Body>, handler: (body: z.output<Body>) => void): void;
  serve<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    handler: (body: z.output<Body>, answer: Answer<z.output<Reply>>) => void,
  ): void;
}
