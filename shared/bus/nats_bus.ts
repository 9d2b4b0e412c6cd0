import type { z } from "zod";
import type { Log } from "../runtime/log.ts";
import type { Counters } from "../runtime/counters.ts";
import type { Answer, Bus } from "./bus.ts";
import type { Message, Request, Role } from "./declare.ts";
import { decode, encode } from "./encoding.ts";
import type { Msg, NatsConnection, Subscription } from "./nats.ts";
import { isPartitioned, matchesSubject, replySubjects, subjectFor, subjectOf } from "./subjects.ts";

/** Bytes that the server has not yet taken. Beyond this, messages are dropped until it has caught up. */
export const MAX_UNSENT_BYTES = 32 * 2 ** 20;
const CONFIRM_EVERY_BYTES = 2 ** 20;

/** What one subscriber has received, for the NATS services API. */
export interface EndpointStats {
  readonly message: Message | Request;
  requests: number;
  errors: number;
  millis: number;
}

interface Subscriber extends EndpointStats {
  handle(body: unknown, msg: Msg): void;
  /** By partition; a message without partitions uses "*". */
  readonly subscriptions: Map<number | "*", Subscription>;
}

export interface BusOwner {
  readonly node: string;
  readonly role: Role;
  readonly log: Log;
  readonly counters: Counters;
  /** Runs a handler, and says whether it ended without throwing. */
  guard(action: () => void): boolean;
}

/**
 * The bus on NATS. Handlers run straight from the parser, so in order of arrival across subjects and with no queue in
 * this process: a service that falls behind fills its bounded buffer in the server, and is cut off and greets again.
 */
export class NatsBus implements Bus {
  readonly #owner: BusOwner;
  readonly #subscribers: Subscriber[] = [];
  #connection?: NatsConnection;
  #partitions: readonly number[] | "all" = "all";
  #unsent = 0;
  #unconfirmed = 0;
  #paused?: { subject: string; data: Uint8Array; message: Message; body: unknown }[];

  constructor(owner: BusOwner) {
    this.#owner = owner;
  }

  get endpoints(): readonly EndpointStats[] {
    return this.#subscribers;
  }

  /** Subscribes everything on a new connection. */
  attach(connection: NatsConnection): void {
    this.#connection = connection;
    this.#unsent = this.#unconfirmed = 0;
    if (this.#paused) this.#paused = [];
    for (const subscriber of this.#subscribers) {
      subscriber.subscriptions.clear();
      this.#subscribe(subscriber);
    }
  }

  /** Partitioned messages are delivered for these partitions only. */
  setPartitions(partitions: readonly number[]): void {
    this.#partitions = partitions;
    for (const subscriber of this.#subscribers) this.#subscribe(subscriber);
  }

  /** Keeps outgoing messages back, in order, until `resume`. */
  pause(): void {
    this.#paused ??= [];
  }

  resume(stillWanted: (message: Message, body: unknown) => boolean): void {
    const paused = this.#paused ?? [];
    this.#paused = undefined;
    for (const { subject, data, message, body } of paused) {
      this.#unsent -= data.length;
      if (stillWanted(message, body)) this.#publish(subject, data);
      else this.#owner.counters.drop("lease-lost");
    }
  }

  send<Body extends z.ZodType>(message: Message<Body>, body: z.output<Body>): void {
    const { node, counters, guard } = this.#owner;
    // The first hello makes up for what was sent before it.
    if (!this.#connection) return;
    if (!this.#isOpen()) return counters.drop("bus-disconnected");
    if (this.#unsent > MAX_UNSENT_BYTES) return counters.drop("bus-backlog");
    guard(() => {
      const [subject, data] = [subjectFor(node, message, body), encode(message.body, body)];
      if (!this.#paused) return this.#publish(subject, data);
      this.#unsent += data.length;
      this.#paused.push({ subject, data, message, body });
    });
  }

  on<Body extends z.ZodType>(message: Message<Body>, handler: (body: z.output<Body>) => void): void {
    this.#add(message, (body) => handler(body as z.output<Body>));
  }

  serve<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    handler: (body: z.output<Body>, answer: Answer<z.output<Reply>>) => void,
  ): void {
    this.#add(request, (body, msg) =>
      handler(body as z.output<Body>, {
        ok: (reply) => this.reply(msg, `{"ok":${new TextDecoder().decode(encode(request.reply, reply))}}`),
        fail: (cause) => this.#fail(msg, cause),
      }));
  }

  /** Only to a client's inbox: otherwise a requester could have this service publish where the requester may not. */
  reply(msg: Msg, json: string): void {
    const subject = msg.reply ?? "";
    const allowed = replySubjects(this.#owner.node).some((pattern) => matchesSubject(pattern, subject));
    if (!allowed) return this.#owner.counters.drop("bus-bad-reply-subject");
    if (this.#isOpen()) this.#publish(subject, new TextEncoder().encode(json));
  }

  #fail(msg: Msg, cause: string): void {
    this.reply(msg, JSON.stringify({ error: cause }));
  }

  #isOpen(): boolean {
    return this.#connection !== undefined && !this.#connection.isClosed();
  }

  #publish(subject: string, data: Uint8Array): void {
    const connection = this.#connection;
    if (!connection || connection.isClosed()) return this.#owner.counters.drop("bus-disconnected");
    connection.publish(subject, data);
    this.#unsent += data.length;
    if ((this.#unconfirmed += data.length) < CONFIRM_EVERY_BYTES) return;
    const bytes = this.#unconfirmed;
    this.#unconfirmed = 0;
    connection.flush().then(() => connection === this.#connection && (this.#unsent -= bytes), () => {});
  }

  #add(message: Message | Request, handle: Subscriber["handle"]): void {
    const subscriber = { message, handle, subscriptions: new Map(), requests: 0, errors: 0, millis: 0 };
    this.#subscribers.push(subscriber);
    this.#subscribe(subscriber);
  }

  #subscribe(subscriber: Subscriber): void {
    if (!this.#connection || !this.#isOpen()) return;
    const { message, subscriptions } = subscriber;
    const wanted: readonly (number | "*")[] = isPartitioned(message) && this.#partitions !== "all"
      ? this.#partitions
      : ["*"];
    for (const [partition, subscription] of subscriptions) {
      if (wanted.includes(partition)) continue;
      subscription.unsubscribe();
      subscriptions.delete(partition);
    }
    for (const partition of wanted) {
      if (subscriptions.has(partition)) continue;
      subscriptions.set(
        partition,
        this.#connection.subscribe(subjectOf(this.#owner.node, message, partition), {
          queue: message.kind !== "event" && message.queue ? message.to : undefined,
          callback: (error, msg) => error ? this.#refused(message, error) : this.#receive(subscriber, msg),
        }),
      );
    }
  }

  #refused({ verb }: Message | Request, error: Error): void {
    this.#owner.log.error("the bus refused a subscription", { verb, cause: error.message });
  }

  #receive(subscriber: Subscriber, msg: Msg): void {
    const { node, log, counters, guard } = this.#owner;
    const { message } = subscriber;
    const start = performance.now();
    const decoded = decode(message.body, msg.data);
    let failure: string | undefined;
    // The subject differs if the partition is wrong, or if a JetStream consumer has been aimed at this subscription.
    if ("problem" in decoded || msg.subject !== subjectFor(node, message, decoded.value)) {
      failure = "problem" in decoded ? decoded.problem : "wrong subject";
      counters.drop("bus-invalid");
      log.warn("dropped an invalid bus message", { verb: message.verb, cause: failure });
    } else if (!guard(() => subscriber.handle(decoded.value, msg))) {
      failure = "the service failed to handle the request; see its log";
    }
    subscriber.requests++;
    subscriber.millis += performance.now() - start;
    if (failure === undefined) return;
    subscriber.errors++;
    if (message.kind === "request") this.#fail(msg, failure);
  }
}
