import { INTERNAL_DOMAIN } from "../../shared/dns/directory.ts";
import { DNS_PORT } from "../../shared/config/sections/dns.ts";
import type { DnsHost } from "../../shared/dns/dns_host.ts";
import { encodeMessage, makeQuestion, recordTypes } from "../../shared/dns/message.ts";
import { RESOLVED_STUBS } from "../../shared/dns/system_settings.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import { type Endpoint, formatEndpoint } from "../../shared/net/path.ts";
import { seconds, Timers } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";

const STUB_PATIENCE = seconds(2);
const RETRY_INTERVAL = seconds(30);

/** The reverse zones of both HIT prefixes. */
const HIT_ZONES = ["1.0.0.1.0.0.2.ip6.arpa", "2.0.0.1.0.0.2.ip6.arpa"];

/** Runs resolvectl, and passes on what it complained of, if it failed. */
export type Resolvectl = (args: string[], done: (problem?: string) => void) => void;

/** The zones under in-addr.arpa that make up the pool. */
function reverseZones({ network, prefixLength }: LsiPool): string[] {
  const octets = Math.ceil(prefixLength / 8);
  const [first, ...above] = network.split(".").slice(0, octets).reverse();
  const zone = (_: unknown, i: number): string => [Number(first) + i, ...above, "in-addr.arpa"].join(".");
  return Array.from({ length: 2 ** (8 * octets - prefixLength) }, zone);
}

/** Makes hipnet the DNS server of the TUN device's link. systemd-resolved forgets that when the device goes. */
export class SystemdResolved {
  registered = false;
  readonly #context: Context;
  readonly #dns: DnsHost;
  readonly #resolvectl: Resolvectl;
  readonly #timers: Timers<"stub" | "retry">;
  #server?: Endpoint;
  #failures = 0;
  #state: "idle" | "busy" | "outdated" = "idle";

  constructor(context: Context, dns: DnsHost, resolvectl: Resolvectl) {
    this.#context = context;
    this.#dns = dns;
    this.#resolvectl = resolvectl;
    this.#timers = new Timers(context.clock);
  }

  /** Call it whenever the device, the settings or the place where the local DNS server listens may have changed. */
  register(server: Endpoint | undefined): void {
    this.#server = server;
    if (this.#state !== "idle") return void (this.#state = "outdated");
    const { dns, forwarder: { device }, lsi_prefix } = this.#context.settings;
    if (!server || !dns.systemd_resolved) return void (this.registered && this.#run([["revert", device]], false));
    if (!this.#dns.read("resolvedUpstream")) return;
    const domains = [INTERNAL_DOMAIN, ...HIT_ZONES, ...reverseZones(new LsiPool(lsi_prefix)), ...dns.domains];
    const address = server.port === DNS_PORT ? server.address : formatEndpoint(server);
    this.#state = "busy";
    this.#askStub((here) => {
      if (!here) return this.#finish(true);
      this.#run([
        ["dns", device, address],
        // The answers that hipnet makes up carry no signatures, and its server has no TLS.
        ["dnssec", device, "no"],
        ["dnsovertls", device, "no"],
        ["domain", device, ...domains.map((domain) => `~${domain}`)],
      ], true);
    });
  }

  /** resolvectl names a link by its index. From another network namespace, that would be some other link of the host. */
  #askStub(done: (here: boolean) => void): void {
    const finish = (here: boolean): void => {
      close();
      this.#timers.cancel("stub");
      done(here);
    };
    const query = encodeMessage({ id: 0, flags: 0, question: makeQuestion("localhost", recordTypes.A) });
    const close = this.#dns.ask({ address: RESOLVED_STUBS[0], port: DNS_PORT }, "udp", query, {
      receive: () => finish(true),
      fail: () => finish(false),
    });
    this.#timers.set("stub", STUB_PATIENCE, () => finish(false));
  }

  #run([command, ...rest]: string[][], registers: boolean): void {
    if (this.#state === "idle") this.#state = "busy";
    this.#resolvectl(command, (problem) => {
      if (problem === undefined && rest.length > 0) return this.#run(rest, registers);
      const { log } = this.#context;
      // The first attempt may come before the forwarder has made the device.
      this.#failures = problem === undefined ? 0 : this.#failures + 1;
      if (this.#failures === 2) log.warn("systemd-resolved does not use hipnet's DNS server", { cause: problem });
      if (problem === undefined && registers && !this.registered) log.info("registered with systemd-resolved");
      this.registered = registers && problem === undefined;
      this.#finish(problem !== undefined);
    });
  }

  #finish(retry: boolean): void {
    const outdated = this.#state === "outdated";
    this.#state = "idle";
    if (outdated) this.register(this.#server);
    else if (retry) this.#timers.set("retry", RETRY_INTERVAL, () => this.register(this.#server));
    else this.#timers.cancel("retry");
  }
}
