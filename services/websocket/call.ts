import { webSocketChanged, type webSocketStatus } from "../../shared/bus/contract/websocket.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import { type IpAddress, parseIp } from "../../shared/net/ip.ts";
import { formatEndpoint } from "../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { dial, type Dialled } from "../../shared/websocket/dial.ts";
import { provesAssociation } from "../../shared/websocket/protocol.ts";
import { Bridge } from "./bridge.ts";
import { shortenKernelQueues } from "./send_queue.ts";
import type { StandInSockets } from "./stand_in_sockets.ts";
import type { Whereabouts } from "./whereabouts.ts";

/** Three keepalives of an association. A call that has led to none ends before the listener would cut it off. */
const unusedAfter = { proven: seconds(45), unproven: seconds(5) };
/** A connection is pinged when what was sent has had no answer for a second, and replaced when that has none. */
const PING_AFTER = seconds(1);
const PONG_WITHIN = seconds(5);
const backoff = { first: 100 as Millis, longest: seconds(2) };
/** A connection that has lasted this long is dialled again at once. */
const STABLE_AFTER = seconds(2);

/** Keeps a WebSocket open to one URL for as long as it is used. The dialling side mends it (RFC 9329 §6.1). */
export class Call {
  readonly #bridge: Bridge;
  readonly #resumeToken: string;
  #dialled?: Omit<Dialled, "source"> & { readonly at: Millis; readonly source?: IpAddress };
  #attempt?: AbortController;
  #retry?: Timer;
  #isProven = false;
  #failures = 0;
  #pingedAt = -Infinity;
  #proxySetting?: string;
  #addresses?: string;
  #problem?: string;

  constructor(
    private readonly context: Context,
    sockets: StandInSockets,
    private readonly whereabouts: Whereabouts,
    readonly url: string,
    address: IpAddress,
  ) {
    this.#bridge = new Bridge(context, sockets, address, {
      arriving: (run) => this.#isProven ||= provesAssociation(run),
      disconnected: () => this.#failed("the connection ended"),
    });
    this.#resumeToken = context.random(16).toHex();
    this.#dial();
  }

  /** Signaling has asked for it again, and so may not know how it stands. */
  wanted(): void {
    this.#bridge.sentAt = this.context.clock.now();
    this.publish();
  }

  /** TCP does not notice that its address has gone, and an attempt from the last network would take long to fail. */
  addressesAre(addresses: readonly IpAddress[]): void {
    const hasChanged = this.#addresses !== undefined && this.#addresses !== addresses.join();
    this.#addresses = addresses.join();
    const source = this.#dialled?.source;
    if (source && addresses.includes(source)) return hasChanged ? this.#ping() : undefined;
    if (source || hasChanged) this.#startOver();
  }

  reload(): void {
    if (this.#proxySetting !== this.context.settings.websocket.proxy) this.#startOver();
  }

  /** Does what is due. Returns false when the call has ended. */
  tend(): boolean {
    const now = this.context.clock.now();
    const { sentAt, heardAt } = this.#bridge;
    if (now - sentAt >= unusedAfter[this.#isProven ? "proven" : "unproven"]) {
      this.#hangUp();
      this.#bridge.close();
      this.context.log.info("closed a WebSocket that is not in use", { url: this.url });
      return false;
    }
    if (this.#pingedAt <= heardAt) {
      if (sentAt > heardAt && now - heardAt >= PING_AFTER) this.#ping();
    } else if (this.#dialled && now - this.#pingedAt >= PONG_WITHIN) this.#failed("the connection fell silent");
    return true;
  }

  view(): ReplyOf<typeof webSocketStatus>["dialled"][number] {
    const [{ standIn }, dialled] = [this.#bridge, this.#dialled];
    return { standIn, url: this.url, open: !!dialled, proxy: dialled?.proxy, problem: this.#problem };
  }

  publish(): void {
    const { standIn, open, problem } = this.view();
    this.context.bus.send(webSocketChanged, { standIn, open, problem });
  }

  #ping(): void {
    if (!this.#dialled || this.#pingedAt > this.#bridge.heardAt) return;
    this.#pingedAt = this.context.clock.now();
    this.#dialled.webSocket.ping();
  }

  async #dial(): Promise<void> {
    const { settings, clock, log, counters } = this.context;
    const { signal } = this.#attempt = new AbortController();
    const proxy = this.#proxySetting = settings.websocket.proxy;
    try {
      const alsoAt = (host: string): Promise<string[]> => this.whereabouts.alsoAt(host);
      const dialled = await dial(this.url, { proxy, alsoAt, resumeToken: this.#resumeToken, signal });
      if (signal.aborted) return dialled.webSocket.terminate();
      this.#dialled = { ...dialled, at: clock.now(), source: parseIp(dialled.source) };
    } catch (error) {
      return signal.aborted ? undefined : this.#failed(causeOf(error));
    }
    this.#problem = undefined;
    this.#bridge.connect(this.#dialled.webSocket);
    this.publish();
    shortenKernelQueues();
    counters.count("dialled");
    const as = formatEndpoint(this.#bridge.standIn);
    log.info("opened a WebSocket", { url: this.url, proxy: this.#dialled.proxy, as });
  }

  #failed(cause: string): void {
    const { clock, log } = this.context;
    const problem = cause.slice(0, 1024);
    if (problem !== this.#problem) log.warn("no WebSocket; dialling again", { url: this.url, cause: problem });
    this.#problem = problem;
    if (this.#dialled && clock.now() - this.#dialled.at >= STABLE_AFTER) return this.#startOver();
    this.#hangUp();
    this.#retry = clock.after(Math.min(backoff.first * 2 ** this.#failures++, backoff.longest), () => this.#dial());
  }

  #startOver(): void {
    this.#failures = 0;
    this.#hangUp();
    this.#dial();
  }

  #hangUp(): void {
    this.#attempt?.abort();
    this.#retry?.cancel();
    this.#bridge.disconnect();
    this.#dialled = undefined;
    this.publish();
  }
}
