import type { WebSocket } from "ws";
import type { IpAddress } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import { STAND_IN_PORT } from "../../shared/net/stand_in.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { readMessage, type Run, writeMessage } from "../../shared/websocket/protocol.ts";
import { SendQueue } from "./send_queue.ts";
import type { StandInSocket, StandInSockets } from "./stand_in_sockets.ts";

export interface BridgeOwner {
  /** This has come on the connection. */
  arriving?(run: Run): void;
  /** Whether a run from the connection may go on to the forwarder. */
  admits?(run: Run): boolean;
  /** The forwarder has sent this to the stand-in. */
  leaving?(run: Run): void;
  /** The connection has ended. The stand-in stays. */
  disconnected?(): void;
}

/** Joins one stand-in to one connection after another, so that the other services see nothing of a new connection. */
export class Bridge {
  readonly standIn: Endpoint;
  /** When the forwarder last sent to the stand-in, and when anything last came on a connection. */
  sentAt: Millis;
  heardAt: Millis;
  readonly #socket: StandInSocket;
  #connection?: { readonly webSocket: WebSocket; readonly queue: SendQueue };

  constructor(
    private readonly context: Pick<Context, "clock" | "counters">,
    sockets: Pick<StandInSockets, "open">,
    address: IpAddress,
    private readonly owner: BridgeOwner,
  ) {
    this.standIn = { address, port: STAND_IN_PORT };
    this.sentAt = this.heardAt = context.clock.now();
    this.#socket = sockets.open(address, (runs) => {
      this.sentAt = context.clock.now();
      for (const run of runs) this.#send(run);
    });
  }

  get webSocket(): WebSocket | undefined {
    return this.#connection?.webSocket;
  }

  /** Takes the place of any earlier connection. */
  connect(webSocket: WebSocket): void {
    const { clock } = this.context;
    this.disconnect();
    this.#connection = { webSocket, queue: new SendQueue(clock) };
    this.heardAt = clock.now();
    webSocket.on("pong", () => this.heardAt = clock.now());
    webSocket.on("ping", (data) => this.#answerPing(webSocket, data));
    webSocket.on("message", (message: Uint8Array, isBinary) => this.#receive(webSocket, message, isBinary));
    webSocket.on("error", () => webSocket.terminate());
    webSocket.on("close", () => {
      if (webSocket !== this.webSocket) return;
      this.#connection = undefined;
      this.owner.disconnected?.();
    });
  }

  disconnect(): void {
    const { webSocket } = this;
    this.#connection = undefined;
    webSocket?.terminate();
  }

  close(): void {
    this.disconnect();
    this.#socket.close();
  }

  #send(run: Run): void {
    const { counters } = this.context;
    this.owner.leaving?.(run);
    if (!this.#connection) return counters.drop("websocket-closed");
    const left = this.#connection.queue.admit(run.bytes.length);
    if (left) this.#connection.webSocket.send(writeMessage(run), left);
    else counters.drop("websocket-queue-full");
  }

  /** A pong waits in the same bounded queue, or one who pings and never reads could fill the memory. */
  #answerPing(webSocket: WebSocket, data: Uint8Array): void {
    const left = webSocket === this.webSocket && this.#connection?.queue.admit(data.length);
    if (left) webSocket.pong(data, undefined, left);
  }

  #receive(webSocket: WebSocket, message: Uint8Array, isBinary: boolean): void {
    if (webSocket !== this.webSocket) return;
    const run = isBinary ? readMessage(message) : undefined;
    if (!run) {
      this.context.counters.drop("websocket-malformed");
      return webSocket.terminate();
    }
    this.heardAt = this.context.clock.now();
    this.owner.arriving?.(run);
    if (this.owner.admits?.(run) ?? true) this.#socket.send(run);
  }
}
