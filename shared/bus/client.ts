import { z } from "zod";
import type { Millis } from "../runtime/clock.ts";
import type { Credential } from "../process/state_directory.ts";
import { UserError } from "../runtime/user_error.ts";
import { describeReplica, type Replica } from "./contract/lifecycle.ts";
import { type Event, type Request, type ServiceName, serviceNames } from "./declare.ts";
import { answerSchema, decode, encode } from "./encoding.ts";
import { type Msg, type NatsConnection, openConnection } from "./nats.ts";
import { inboxOf, PARTITIONS, subjectFor, subjectOf } from "./subjects.ts";

const DEFAULT_TIMEOUT = 5000;
/** How long more replicas may take after one has answered, when their number is not known. */
const STRAGGLERS = 50;
const NO_RESPONDERS = 503;
const LOST = "lost the connection to the node's bus";

const Pong = z.object({ metadata: z.object({ node: z.string().regex(/^[\w-]{1,63}$/) }) });

type ClientRole = "cli" | "monitor";

export interface Gathering<Reply> {
  readonly timeout?: Millis;
  /** How long to wait for more, given these replies. The default is a moment. */
  patience?(replies: Reply[]): Millis;
}

/** The bus as the command line and the monitor use it. Every failure is a UserError. */
export class BusClient implements AsyncDisposable {
  readonly node: string;
  readonly #connection: NatsConnection;
  readonly #inbox: string;

  private constructor(connection: NatsConnection, node: string, inbox: string) {
    this.#connection = connection;
    this.node = node;
    this.#inbox = inbox;
  }

  static async connect(credential: Credential, role: ClientRole): Promise<BusClient> {
    return new BusClient(await openConnection(credential, role), credential.node, inboxOf(credential.node, role));
  }

  /** The same connection, towards another node of a shared server. Only a monitor is allowed there. */
  towards(node: string): BusClient {
    return new BusClient(this.#connection, node, this.#inbox);
  }

  /** Resolves when the connection has ended. A client does not reconnect. */
  async closed(): Promise<void> {
    await this.#connection.closed();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#connection.close();
  }

  /** Calls the handler with each valid event of this node, or of every node if it is "*". */
  on<Body extends z.ZodType>(event: Event<Body>, handler: (body: z.output<Body>, node: string) => void): void {
    this.#connection.subscribe(subjectOf(this.node, event), {
      callback(error, msg) {
        const decoded = error ? undefined : decode(event.body, msg.data);
        if (decoded && "value" in decoded) handler(decoded.value, msg.subject.split(".")[1]);
      },
    });
  }

  /** The first reply. */
  async ask<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    body: z.output<Body>,
    timeout?: Millis,
  ): Promise<z.output<Reply>> {
    const replies = await this.askAll(request, body, { timeout, patience: () => 0 });
    if (replies.length === 0) throw new UserError(`the ${request.to} service is not running; see the node's log`);
    return replies[0];
  }

  /** One reply for each replica; none if the service is not running. */
  askAll<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    body: z.output<Body>,
    { timeout = DEFAULT_TIMEOUT, patience = () => STRAGGLERS }: Gathering<z.output<Reply>> = {},
  ): Promise<z.output<Reply>[]> {
    if (this.#connection.isClosed()) return Promise.reject(new UserError(LOST));
    const { promise, resolve, reject } = Promise.withResolvers<z.output<Reply>[]>();
    const replies: z.output<Reply>[] = [];
    const silent = `the ${request.to} service did not answer within ${timeout / 1000} s; see the node's log`;
    let timer = setTimeout(() => reject(new UserError(silent)), timeout);
    const receive = (msg: Msg): void => {
      if (msg.headers?.code === NO_RESPONDERS) return resolve(replies);
      const decoded = decode(answerSchema(request.reply), msg.data);
      if ("problem" in decoded) return reject(new UserError(`${request.to} gave an invalid reply: ${decoded.problem}`));
      if ("error" in decoded.value) return reject(new UserError(decoded.value.error));
      replies.push(decoded.value.ok);
      clearTimeout(timer);
      const wait = patience(replies);
      if (wait === 0) resolve(replies);
      else timer = setTimeout(() => resolve(replies), wait);
    };
    const reply = `${this.#inbox}.${crypto.randomUUID()}`;
    const subscription = this.#connection.subscribe(reply, {
      callback: (error, msg) => error ? reject(new UserError(error.message)) : receive(msg),
    });
    subscription.closed.then(() => reject(new UserError(LOST)));
    this.#connection.publish(subjectFor(this.node, request, body), encode(request.body, body), { reply });
    return promise.finally(() => {
      clearTimeout(timer);
      subscription.unsubscribe();
    });
  }

  /** This node, and the others on the same server that answer in a moment. */
  async nodes(): Promise<string[]> {
    if (this.#connection.isClosed()) throw new UserError(LOST);
    const nodes = new Set([this.node]);
    const reply = `${this.#inbox}.${crypto.randomUUID()}`;
    const subscription = this.#connection.subscribe(reply, {
      callback(error, msg) {
        const decoded = error ? undefined : decode(Pong, msg.data);
        if (decoded && "value" in decoded) nodes.add(decoded.value.metadata.node);
      },
    });
    this.#connection.publish("$SRV.PING.signaling", undefined, { reply });
    await new Promise((resolve) => setTimeout(resolve, 4 * STRAGGLERS));
    subscription.unsubscribe();
    return [...nodes].sort();
  }

  /** The running replicas of one service. Signaling's are known to be all when they hold every partition. */
  replicasOf(service: ServiceName, timeout?: Millis): Promise<Replica[]> {
    const patience = (replicas: Replica[]): Millis => {
      const held = new Set(replicas.flatMap(({ partitions }) => partitions ?? []));
      return service === "signaling" && held.size < PARTITIONS ? 1000 : STRAGGLERS;
    };
    return this.askAll(describeReplica[service], {}, { timeout, patience });
  }

  /** The replicas of all services that answer in time. */
  async replicas(timeout: Millis = 3000): Promise<Replica[]> {
    return (await Promise.all(serviceNames.map((name) => this.replicasOf(name, timeout).catch(() => [])))).flat();
  }
}
