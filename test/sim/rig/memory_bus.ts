import { z } from "zod";
import type { Answer, Bus } from "../../../shared/bus/bus.ts";
import type { Message, Request, Role } from "../../../shared/bus/declare.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Clock, Millis } from "../../../shared/runtime/clock.ts";

const LATENCY: Millis = 0.1;

type Handler = (body: never, answer: Answer<never>) => void;

/** The outcome of a request, filled in when it is answered. */
export interface Pending<Reply> {
  settled: boolean;
  reply?: Reply;
  failure?: string;
}

/** One node's bus. Every body goes through JSON and its schema, and a breach of the contract fails the test. */
export class MemoryBus {
  readonly clock: Clock;
  readonly connections = new Set<Connection>();
  readonly #watchers = new Map<Message, ((body: never) => boolean | void)[]>();
  #turn = 0;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  /** `owns` tells which peers' partitioned messages this replica gets. Its handlers run on `clock`. */
  connect(role: Role, clock: Clock = this.clock, owns: (peer: Hit) => boolean = () => true): Connection {
    const connection = new Connection(this, role, clock, owns);
    this.connections.add(connection);
    return connection;
  }

  /** Sees each such message as it is published. Returning false loses it. */
  watch<Body extends z.ZodType>(message: Message<Body>, watcher: (body: z.output<Body>) => boolean | void): void {
    this.#watchers.set(message, [...this.#watchers.get(message) ?? [], watcher]);
  }

  /** The bodies of all such messages from now on. */
  record<Body extends z.ZodType>(message: Message<Body>): z.output<Body>[] {
    const bodies: z.output<Body>[] = [];
    this.watch(message, (body) => void bodies.push(body));
    return bodies;
  }

  /** Publishes as a role that may, in place of a service that the test does not run. */
  send<Body extends z.ZodType>(message: Message<Body>, body: z.output<Body>): void {
    this.publish(message, body);
  }

  /** Asks as the command line would. */
  request<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    body: z.output<Body>,
  ): Pending<z.output<Reply>> {
    const pending: Pending<z.output<Reply>> = { settled: false };
    const settle = (outcome: Partial<typeof pending>) => {
      if (!pending.settled) Object.assign(pending, outcome, { settled: true });
    };
    const receivers = this.publish(request, body, {
      ok: (reply) => settle({ reply: request.reply.parse(JSON.parse(encode(request.verb, request.reply, reply))) }),
      fail: (failure) => settle({ failure }),
    });
    if (receivers === 0) settle({ failure: `${request.to} is not running` });
    return pending;
  }

  publish(message: Message | Request, body: unknown, answer?: Answer<unknown>): number {
    const text = encode(message.verb, message.body, body);
    const watchers = this.#watchers.get(message as Message) ?? [];
    if (watchers.filter((watcher) => watcher(body as never) === false).length > 0) return 0;
    let receivers = [...this.connections].filter((connection) => connection.hears(message));
    if (message.kind !== "event") {
      const peer = message.partitionBy?.(body);
      if (peer) receivers = receivers.filter((connection) => connection.owns(peer));
      if (message.queue && receivers.length > 1) receivers = [receivers[this.#turn++ % receivers.length]];
    }
    for (const receiver of receivers) receiver.deliver(message, message.body.parse(JSON.parse(text)), answer);
    return receivers.length;
  }
}

function encode(verb: string, schema: z.ZodType, body: unknown): string {
  const result = schema.safeEncode(body);
  if (!result.success) throw new Error(`"${verb}" breaks its schema:\n${z.prettifyError(result.error)}`);
  return JSON.stringify(result.data);
}

/** One process's connection. While it is cut, what it sends and what is sent to it are lost. */
export class Connection implements Bus {
  readonly #handlers = new Map<Message | Request, Handler[]>();
  readonly #bus: MemoryBus;
  readonly #role: Role;
  readonly #clock: Clock;
  readonly owns: (peer: Hit) => boolean;
  connected = true;

  constructor(bus: MemoryBus, role: Role, clock: Clock, owns: (peer: Hit) => boolean) {
    this.#bus = bus;
    this.#role = role;
    this.#clock = clock;
    this.owns = owns;
  }

  send<Body extends z.ZodType>(message: Message<Body>, body: z.output<Body>): void {
    if (!message.from.includes(this.#role)) throw new Error(`${this.#role} may not send "${message.verb}"`);
    if (this.connected) this.#bus.publish(message, body);
  }

  on<Body extends z.ZodType>(message: Message<Body>, handler: (body: z.output<Body>) => void): void {
    this.#subscribe(message, handler);
  }

  serve<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    handler: (body: z.output<Body>, answer: Answer<z.output<Reply>>) => void,
  ): void {
    this.#subscribe(request, handler as Handler);
  }

  close(): void {
    this.connected = false;
    this.#bus.connections.delete(this);
  }

  hears(message: Message | Request): boolean {
    return this.connected && this.#handlers.has(message);
  }

  deliver(message: Message | Request, body: unknown, answer?: Answer<unknown>): void {
    this.#clock.after(LATENCY, () => {
      if (!this.connected) return;
      for (const handler of this.#handlers.get(message) ?? []) handler(body as never, answer as Answer<never>);
    });
  }

  #subscribe(message: Message | Request, handler: Handler): void {
    if (![message.to].flat().includes(this.#role)) throw new Error(`${this.#role} may not receive "${message.verb}"`);
    this.#handlers.set(message, [...this.#handlers.get(message) ?? [], handler]);
  }
}
