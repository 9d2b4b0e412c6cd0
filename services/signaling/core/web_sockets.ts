import { sha256 } from "@noble/hashes/sha2.js";
import { utf8ToBytes } from "@noble/hashes/utils.js";
import { hello } from "../../../shared/bus/contract/lifecycle.ts";
import {
  dialWebSocket,
  type Fallback,
  MAX_FALLBACKS,
  webSocketChanged,
} from "../../../shared/bus/contract/websocket.ts";
import { webSocketUrls } from "../../../shared/config/address.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Endpoint, type Path, PLAIN_IP } from "../../../shared/net/path.ts";
import { sideOf, standInFor } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";

/** The packets that wait for a WebSocket to open. */
const held = { packets: 16, within: seconds(2) };

interface Target {
  readonly url: string;
  isOpen: boolean;
  problem?: string;
  waiting: { readonly since: Millis; send(): void }[];
}

/** The wss:// addresses of peers, as stand-ins. One is dialled only when a packet is to go there. */
export class WebSockets {
  /** Those of this host's own relays that it reaches by WebSocket. */
  relays: readonly Endpoint[] = [];
  /** By the address of the stand-in. Only the settings, invitations and charters add to it. */
  readonly #targets = new Map<IpAddress, Target>();

  /** `startService` has the websocket service started, unless it runs. */
  constructor(private readonly context: Context, private readonly startService?: () => void) {
    context.bus.on(webSocketChanged, ({ standIn, open, problem }) => {
      const target = this.#targetAt(standIn);
      if (!target) return;
      Object.assign(target, { isOpen: open, problem });
      if (open) { for (const { send } of this.#stillWaiting(target).splice(0)) send(); }
    });
    context.bus.on(hello, ({ service }) => {
      if (service !== "websocket") return;
      for (const [address, target] of this.#targets) {
        const isWanted = target.isOpen || this.#stillWaiting(target).length > 0;
        target.isOpen = false;
        if (isWanted) context.bus.send(dialWebSocket, { url: target.url, address });
      }
    });
  }

  standInsOf(addresses: readonly string[]): Endpoint[] {
    if (this.context.settings.transport === "ip") return [];
    return webSocketUrls(addresses).slice(0, MAX_FALLBACKS).map((url) => this.#standInOf(url));
  }

  isOpen(standIn: Endpoint): boolean {
    return this.#targetAt(standIn)?.isOpen ?? false;
  }

  /** What mobility needs of a peer with these `addresses` and servers, if there is a WebSocket among them. */
  fallbackFor(
    listed: Record<"addresses" | "servers", readonly string[]>,
    direct: readonly Path[],
  ): Fallback | undefined {
    const [peer, servers] = [this.standInsOf(listed.addresses), this.standInsOf(listed.servers)];
    if (peer.length + servers.length === 0) return undefined;
    return { peer, servers, udp: peer.length > 0 ? udpEndpoints(direct) : [] };
  }

  /** The paths for an I1 that finds no way over UDP: the fallback's, and the usual ones through this host's relay. */
  pathsFor(fallback: Fallback | undefined, usual: readonly Path[]): Path[] {
    const own = [...fallback?.peer ?? [], ...fallback?.servers ?? []].map((remote) => ({ remote }));
    const relay = this.relays.at(0);
    if (!relay || own.some(({ remote }) => remote.address === relay.address)) return own;
    return [...own, ...udpEndpoints(usual).map((relayTo) => ({ remote: relay, relayTo }))];
  }

  /** Calls `send` when the WebSocket behind a stand-in is open. Returns false if this host dials none there. */
  whenOpen(standIn: Endpoint, send: () => void): boolean {
    const target = this.#targetAt(standIn);
    if (!target) return false;
    if (target.isOpen) send();
    else {
      target.waiting = [...target.waiting, { since: this.context.clock.now(), send }].slice(-held.packets);
      this.startService?.();
      this.context.bus.send(dialWebSocket, { url: target.url, address: standIn.address });
    }
    return true;
  }

  /** An endpoint's address for the user. For a stand-in that is its URL, with the reason why it is not open. */
  describe(endpoint: Endpoint): string {
    const target = this.#targetAt(endpoint);
    if (!target) return endpoint.address;
    return target.isOpen ? target.url : `${target.url} (${target.problem?.replaceAll(";", ",") ?? "not open yet"})`;
  }

  /** Every replica, and every run of one, comes to the same stand-in. Two nodes on one host do not. */
  #standInOf(url: string): Endpoint {
    const standIn = standInFor("dialled", sha256(utf8ToBytes(`${this.context.settings.port} ${url}`)));
    if (!this.#targets.has(standIn.address)) this.#targets.set(standIn.address, { url, isOpen: false, waiting: [] });
    return standIn;
  }

  #targetAt(endpoint: Endpoint): Target | undefined {
    return sideOf(endpoint) === "dialled" ? this.#targets.get(endpoint.address) : undefined;
  }

  #stillWaiting(target: Target): Target["waiting"] {
    return target.waiting = target.waiting.filter(({ since }) => this.context.clock.now() - since < held.within);
  }
}

function udpEndpoints(paths: readonly Path[]): Endpoint[] {
  return paths.map(({ remote }) => remote).filter(({ port }) => port !== PLAIN_IP).slice(0, MAX_FALLBACKS);
}
