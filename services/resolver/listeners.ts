import { dnsEndpoint } from "../../shared/config/sections/dns.ts";
import { DEVICE_DNS_ADDRESS, LSI_DNS_PORT } from "../../shared/net/device_dns.ts";
import type { Lsi } from "../../shared/net/lsi.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Listener } from "./listener.ts";
import type { LocalServer } from "./local_server.ts";
import type { ServerState } from "./resolver.ts";

/** How long the resolver's readiness waits for the TUN device to have this host's LSI. */
const DEVICE_PATIENCE = seconds(10);

/**
 * The two places where queries arrive. One is `dns.listen`, unless that is the address behind the TUN device. The other
 * is this host's LSI, for what the forwarder reflects from that address and for systemd-resolved.
 */
export class Listeners {
  readonly #context: Context;
  readonly #direct: Listener;
  readonly #onLsi: Listener;
  #lsi?: Lsi;

  constructor(context: Context, server: LocalServer) {
    this.#context = context;
    this.#direct = new Listener(context, server, {
      endpoint: () => this.#isBehindDevice() ? undefined : this.#configured(),
      admits: () => true,
      onDevice: false,
    });
    this.#onLsi = new Listener(context, server, {
      endpoint: () => {
        const wanted = this.#isBehindDevice() || (this.#configured() && context.settings.dns.systemd_resolved);
        return wanted && this.#lsi ? { address: this.#lsi, port: LSI_DNS_PORT } : undefined;
      },
      // Peers can reach the LSI too, but always from an LSI of their own.
      admits: (client) => client === this.#lsi || (client === DEVICE_DNS_ADDRESS && this.#isBehindDevice()),
      onDevice: true,
    }, () => context.ready());
  }

  /** Reports the service as ready once programs can ask it, or once it is clear that they cannot. */
  async start(): Promise<void> {
    await this.apply();
    if (this.#isBehindDevice()) this.#context.clock.after(DEVICE_PATIENCE, () => this.#context.ready());
    else this.#context.ready();
  }

  async apply(): Promise<void> {
    await Promise.all([this.#direct.apply(), this.#onLsi.apply()]);
  }

  setOwnLsi(lsi: Lsi): void {
    this.#lsi = lsi;
    this.#onLsi.apply();
  }

  state(): ServerState {
    const { listening, problem } = this.#isBehindDevice() ? this.#onLsi : this.#direct;
    if (listening || problem || !this.#isBehindDevice()) return { listening: listening && this.#configured(), problem };
    return { problem: "the local DNS server waits for this host's LSI; see that signaling and the forwarder run" };
  }

  #configured(): Endpoint | undefined {
    return dnsEndpoint(this.#context.settings.dns.listen);
  }

  #isBehindDevice(): boolean {
    return this.#configured()?.address === DEVICE_DNS_ADDRESS;
  }
}
