/**
 * Makes hipnet the DNS server of the TUN device's link. systemd-resolved takes such orders from root alone, so this
 * runs in `hipnet up` and not in the resolver, which parses what the network sends. It takes nothing from the resolver
 * but a sign of life, and so can also take the host's DNS back from one that has stalled.
 */
import type { Settings } from "../../shared/config/settings.ts";
import { readIfPossible } from "../../shared/dns/host_files.ts";
import { CLAIMED_DOMAINS_FILE, RESOLVED_DIRECTORY, RESOLVED_STUBS } from "../../shared/dns/system_files.ts";
import { DNS_PORT, INTERNAL_DOMAIN, LSI_DNS_PORT } from "../../shared/net/device_dns.ts";
import type { Lsi } from "../../shared/net/lsi.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import type { Log } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { afterChange } from "../node/after_change.ts";
import { dirname, exists } from "../node/paths.ts";
import { EVERY_NAME, otherScopes, ownDomains, safeClaim } from "./claims.ts";
import { answers } from "./probe.ts";
import { hasFallbackServers, readScopes, resolvectl, type Scope } from "./resolvectl.ts";

/** In milliseconds: how often to look for signs of a change, and how often to compare all settings without one. */
const GLANCE_INTERVAL = 500;
const COMPARE_INTERVAL = 30_000;
/** How often, in milliseconds, a resolver that gets only some names is asked for a sign of life. */
const PROBE_INTERVAL = 2000;
/** After an order has failed, the settings are compared again this many milliseconds later. */
const RETRY_INTERVAL = 5000;

function modifiedAt(name: string): number | undefined {
  try {
    return Deno.statSync(`${RESOLVED_DIRECTORY}/${name}`).mtime?.getTime();
  } catch {
    return undefined;
  }
}

/** systemd-resolved writes to one of these directories when it starts, and when a link's settings change. */
const lastWrites = (): (number | undefined)[] => [".", "netif"].map(modifiedAt);

/** It makes this socket anew at each start. */
const startedAt = (): number | undefined => modifiedAt("io.systemd.Resolve");

const sameWords = (a: readonly string[], b: readonly string[]): boolean => a.toSorted().join() === b.toSorted().join();

/** Runs from its construction until `stop`. */
export class ResolvedRegistration {
  readonly #settings: () => Settings;
  readonly #log: Log;
  #cancel?: () => void;
  #round: Promise<void> = Promise.resolve();
  #stopped = false;
  #compared = { signs: "", until: 0 };
  /** The LSI on which the resolver last answered. */
  #lsi?: Lsi;
  #presumedAliveUntil = 0;
  #registeredOn?: string;
  #resolvedStartedAt?: number;
  #lastLogged = "";

  constructor(settings: () => Settings, log: Log) {
    this.#settings = settings;
    this.#log = log;
    this.#schedule();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#cancel?.();
    await this.#round;
    await this.#withdraw().catch(() => {});
  }

  #schedule(): void {
    if (this.#stopped) return;
    const glance = (): void => {
      this.#round = this.#glance().catch((error) => this.#warnUnused(causeOf(error))).then(() => this.#schedule());
    };
    if (this.#registeredOn || exists(RESOLVED_DIRECTORY)) {
      const timer = setTimeout(glance, GLANCE_INTERVAL);
      this.#cancel = () => clearTimeout(timer);
    } else {
      // There is nothing to look at until systemd-resolved makes its directory.
      const above = dirname(RESOLVED_DIRECTORY);
      this.#cancel = afterChange([exists(above) ? above : dirname(above)], GLANCE_INTERVAL, glance);
    }
  }

  /** Runs no program unless something may have changed. */
  async #glance(): Promise<void> {
    const settings = this.#settings();
    const { dns, forwarder: { device }, lsi_prefix } = settings;
    const writes = lastWrites();
    if (!dns.systemd_resolved || dns.listen === "off" || writes[0] === undefined) return await this.#withdraw();
    const lsis = Deno.networkInterfaces().filter(({ name, family }) => name === device && family === "IPv4")
      .map(({ address }) => address as Lsi);
    if (this.#lsi && !lsis.includes(this.#lsi)) this.#lsi = undefined;
    const isPresumedAlive = !dns.domains.includes(EVERY_NAME) && performance.now() < this.#presumedAliveUntil;
    const alive = this.#lsi && isPresumedAlive ? true : await this.#findResolver(lsis);
    const signs = JSON.stringify([writes, readIfPossible(this.#claimsFile()), dns, lsi_prefix, this.#lsi, alive]);
    if (signs === this.#compared.signs && performance.now() < this.#compared.until) return;
    this.#compared = { signs, until: performance.now() + RETRY_INTERVAL };
    if (!this.#lsi) return await this.#withdraw();
    // resolvectl names a link by its index. From another network namespace, that would be some other link of the host.
    if (!await answers({ address: RESOLVED_STUBS[0], port: DNS_PORT }, "localhost")) {
      throw new Error(`its stub on ${RESOLVED_STUBS[0]} does not answer in this network namespace`);
    }
    await this.#reconcile(settings, `${this.#lsi}:${LSI_DNS_PORT}`, alive);
    this.#compared.until = performance.now() + COMPARE_INTERVAL;
  }

  async #findResolver(lsis: readonly Lsi[]): Promise<boolean> {
    const answering = async (address: Lsi): Promise<Lsi> =>
      await answers({ address, port: LSI_DNS_PORT }, INTERNAL_DOMAIN) ? address : Promise.reject();
    const found = await Promise.any(lsis.map(answering)).catch(() => undefined);
    this.#lsi = found ?? this.#lsi;
    if (found) this.#presumedAliveUntil = performance.now() + PROBE_INTERVAL;
    return found !== undefined;
  }

  /** The server is an address of the link itself, since before version 252.3 no loopback address can be reached. */
  async #reconcile(settings: Settings, server: string, alive: boolean): Promise<void> {
    const { device } = settings.forwarder;
    // A restarted version 247 shows the link's stored settings, but applies the global DNSSEC mode until it is reverted.
    const started = startedAt();
    if (started !== this.#resolvedStartedAt) await this.#withdraw();
    this.#resolvedStartedAt = started;
    const scopes = await readScopes();
    if (otherScopes(scopes, settings).length === 0 && await hasFallbackServers()) {
      this.#registeredOn = scopes.find(({ name, servers }) => name === device && servers.length > 0)?.name;
      await this.#withdraw();
      return this.#warnUnused("it has only its fallback servers, which it gives up as soon as any link has a server");
    }
    const { domains, obstacle } = safeClaim(scopes, settings, alive);
    // As a search domain, hip.internal is tried for the host's other bare names too, so a stalled resolver loses that.
    const searched = alive && settings.dns.bare_names ? INTERNAL_DOMAIN : undefined;
    const routed = [...new Set([...ownDomains(settings), ...domains])]
      .map((domain) => domain === searched ? domain : `~${domain}`);
    const link: Partial<Scope> = scopes.find(({ name }) => name === device) ?? {};
    this.#registeredOn = device;
    this.#publish(domains);
    // The answers that hipnet makes up carry no signatures, and its server has no TLS.
    if (link.dnssec !== "no") await resolvectl("dnssec", device, "no");
    if (link.dnsOverTls !== "no") await resolvectl("dnsovertls", device, "no");
    // The domains come first, because a link that has a server and no domains gets every query.
    if (!sameWords(link.domains ?? [], routed)) {
      // Version 252 writes the search list anew only when a domain comes or goes, and not when its "~" does.
      if (link.domains?.length) await resolvectl("domain", device, ...routed, `~change.${INTERNAL_DOMAIN}`);
      await resolvectl("domain", device, ...routed);
    }
    if (!sameWords(link.servers ?? [], [server])) await resolvectl("dns", device, server);
    if (!obstacle) return this.#logOnce("info", "registered with systemd-resolved", { domains: domains.join() });
    const message = "registered with systemd-resolved, but not for all of dns.domains";
    this.#logOnce("warn", message, { domains: domains.join(), cause: obstacle });
  }

  /** Fails only if the device or systemd-resolved has gone, and the registration with it. */
  async #withdraw(): Promise<void> {
    if (this.#registeredOn) await resolvectl("revert", this.#registeredOn).catch(() => {});
    this.#registeredOn = undefined;
    this.#publish([]);
  }

  /** Tells the resolver which names would come back to it if it asked systemd-resolved. */
  #publish(domains: readonly string[]): void {
    const path = this.#claimsFile();
    const text = domains.length > 0 ? `nameserver ${this.#lsi}\nsearch ${domains.join(" ")}\n` : "";
    if (text !== (readIfPossible(path) ?? "")) replaceFile(path, text, { mode: 0o644 });
  }

  #claimsFile(): string {
    return `${this.#settings().state_dir}/${CLAIMED_DOMAINS_FILE}`;
  }

  #warnUnused(cause: string): void {
    this.#logOnce("warn", "systemd-resolved does not use hipnet's DNS server", { cause });
  }

  #logOnce(level: "info" | "warn", message: string, fields: { domains?: string; cause?: string }): void {
    const line = JSON.stringify([message, fields]);
    if (line !== this.#lastLogged) this.#log[level](message, { ...fields, domains: fields.domains || undefined });
    this.#lastLogged = line;
  }
}
