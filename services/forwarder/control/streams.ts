import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { type setStream, streamChanged } from "../../../shared/bus/contract/forwarder.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Millis, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import type { Connection, ConnectionEvents, Machine } from "./machine.ts";
import { Hip, HIP_HEADER_BYTES, hitAt } from "../packet/headers.ts";
import { hipRates } from "../plane/inbound/hip_gate.ts";

/** The peer may begin to listen a moment after this host has begun to connect. */
const RETRY_AFTER: Millis = 50;
const CONNECT_WITHIN: Millis = 5000;
const MAX_QUEUED_PACKETS = 32;

interface Stream {
  readonly key: AssociationKey;
  readonly role: "listen" | "connect";
  readonly port: number;
  readonly timers: Timers<"retry" | "deadline">;
  readonly rate: TokenBucket;
  /** Packets that wait for the connection. */
  queued: Uint8Array[];
  connection?: Connection;
  up: boolean;
}

interface Listener {
  close(): void;
  users: number;
}

/** The TCP connections that carry signaling in ESP-TCP mode (RFC 6261 §4.2). One that fails is forgotten. */
export class Streams {
  readonly #streams = new Map<string, Stream>();
  readonly #listeners = new Map<string, Listener>();

  constructor(
    private readonly context: Context,
    private readonly machine: Machine,
    private readonly deliver: (key: AssociationKey, packet: Uint8Array) => void,
  ) {}

  /** The port that the filter must let the peer reach. */
  listeningPort(key: AssociationKey): number | undefined {
    const stream = this.#streams.get(associationId(key));
    return stream?.role === "listen" ? stream.port : undefined;
  }

  set({ local, peer, role, port }: BodyOf<typeof setStream>): void {
    const key = { local, peer };
    const old = this.#streams.get(associationId(key));
    if (old?.role === role && old.port === port) {
      if (old.up) this.context.bus.send(streamChanged, { ...key, up: true });
      return;
    }
    if (old) this.#end(old);
    if (role === "none") return;
    const timers: Stream["timers"] = new Timers(this.context.clock);
    const rate = new TokenBucket(hipRates.known.each, hipRates.known.each);
    const stream: Stream = { key, role, port, timers, rate, queued: [], up: false };
    this.#streams.set(associationId(key), stream);
    timers.set("deadline", CONNECT_WITHIN, () => this.#fail(stream));
    if (role === "listen") this.#listen(local, port);
    else this.#connect(stream, RETRY_AFTER);
  }

  send(key: AssociationKey, packet: Uint8Array): void {
    const stream = this.#streams.get(associationId(key));
    if (stream?.up) stream.connection!.write(packet);
    else if (stream && stream.queued.length < MAX_QUEUED_PACKETS) stream.queued.push(packet);
    else this.context.counters.drop("no-stream");
  }

  #listen(local: Hit, port: number): void {
    const name = `${local} ${port}`;
    const accept = (peer: IpAddress, connection: Connection): ConnectionEvents | undefined => {
      const stream = this.#streams.get(associationId({ local, peer: peer as Hit }));
      if (stream?.role !== "listen" || stream.port !== port) return void this.context.counters.drop("stream-refused");
      // The peer would not connect again if it still had the old connection.
      stream.connection?.close();
      stream.connection = connection;
      this.#opened(stream);
      return this.#reader(stream, () => this.#fail(stream));
    };
    const failed = (cause: string): void => {
      this.context.log.warn("cannot listen for signaling over TCP", { port, cause });
      for (const stream of this.#streams.values()) {
        if (stream.role === "listen" && stream.key.local === local && stream.port === port) this.#fail(stream);
      }
    };
    const listener = this.#listeners.get(name) ?? { ...this.machine.tcp.listen(local, port, accept, failed), users: 0 };
    listener.users++;
    this.#listeners.set(name, listener);
  }

  #connect(stream: Stream, retryAfter: Millis): void {
    const closed = (): void => {
      if (stream.up) this.#fail(stream);
      else stream.timers.set("retry", retryAfter, () => this.#connect(stream, 2 * retryAfter));
    };
    stream.connection = this.machine.tcp.connect(stream.key.local, stream.key.peer, stream.port, {
      ...this.#reader(stream, closed),
      opened: () => this.#opened(stream),
    });
  }

  #opened(stream: Stream): void {
    stream.up = true;
    stream.timers.cancelAll();
    for (const packet of stream.queued.splice(0)) stream.connection!.write(packet);
    this.context.bus.send(streamChanged, { ...stream.key, up: true });
  }

  /** Each packet's header says where the next begins, so a wrong one spoils the connection. */
  #reader(stream: Stream, closed: () => void): ConnectionEvents {
    const { counters, clock } = this.context;
    const { key } = stream;
    let pending: Uint8Array = new Uint8Array();
    const data = (bytes: Uint8Array): void => {
      for (pending = concat(pending, bytes); pending.length >= HIP_HEADER_BYTES;) {
        const length = (pending[Hip.LENGTH] + 1) * 8;
        if (
          length < HIP_HEADER_BYTES || hitAt(pending, Hip.SENDER) !== key.peer ||
          hitAt(pending, Hip.RECEIVER) !== key.local
        ) {
          counters.drop("stream-malformed");
          return this.#fail(stream);
        }
        if (pending.length < length) return;
        if (stream.rate.take(clock.now())) this.deliver(key, pending.slice(0, length));
        else counters.drop("hip-rate");
        pending = pending.subarray(length);
      }
    };
    return { data, closed };
  }

  #fail(stream: Stream): void {
    this.#end(stream);
    this.context.bus.send(streamChanged, { ...stream.key, up: false });
  }

  #end(stream: Stream): void {
    this.#streams.delete(associationId(stream.key));
    stream.timers.cancelAll();
    this.machine.planes.tellAll({ kind: "stream-closed", key: stream.key, port: stream.port });
    stream.connection?.close();
    if (stream.queued.length > 0) this.context.counters.drop("no-stream", stream.queued.length);
    const name = `${stream.key.local} ${stream.port}`;
    const listener = stream.role === "listen" ? this.#listeners.get(name) : undefined;
    if (!listener || --listener.users > 0) return;
    listener.close();
    this.#listeners.delete(name);
  }
}
