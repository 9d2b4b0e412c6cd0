import type { DnsHost } from "../../shared/dns/dns_host.ts";
import { encodeMessage, flagBits, makeQuestion, parseMessage, recordTypes } from "../../shared/dns/message.ts";
import { RESOLVED_STUBS } from "../../shared/dns/system_files.ts";
import { nameservers } from "../../shared/dns/system_settings.ts";
import { DNS_PORT, INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";

/** Short, because a request for the status waits for it. */
const PATIENCE: Millis = 500;
/** The warning comes after this many misses in a row, which leaves a loaded host the time to register. */
const CHECKS = 3;
const CHECK_INTERVAL = seconds(10);

/**
 * Finds out whether systemd-resolved sends hip.internal to hipnet, by asking its stub as a program would. Only hipnet
 * has a TXT record for that name.
 */
export class StubCheck {
  constructor(private readonly context: Pick<Context, "clock" | "log" | "settings">, private readonly dns: DnsHost) {
    context.clock.after(CHECK_INTERVAL, () => this.#warnIfUnused(CHECKS));
  }

  reachesHipnet(done: (reached: boolean) => void): void {
    if (!this.#programsUseStub() && !this.dns.read("resolvedUpstream")) return done(false);
    const finish = (reached: boolean): void => {
      close();
      timer.cancel();
      done(reached);
    };
    const timer = this.context.clock.after(PATIENCE, () => finish(false));
    const query = encodeMessage({
      id: 0,
      flags: flagBits.RD,
      question: makeQuestion(INTERNAL_DOMAIN, recordTypes.TXT),
    });
    const close = this.dns.ask({ address: RESOLVED_STUBS[0], port: DNS_PORT }, "udp", query, {
      receive: (answer) => finish(!!parseMessage(answer)?.answers.some(({ type }) => type === recordTypes.TXT)),
      fail: () => finish(false),
    });
  }

  #programsUseStub(): boolean {
    return nameservers(this.dns.read("resolvConf")).some(({ address }) => RESOLVED_STUBS.includes(address));
  }

  /** Nobody else would say so where no root process registers, as in a container. */
  #warnIfUnused(checks: number): void {
    const { listen, systemd_resolved } = this.context.settings.dns;
    if (listen === "off" || !systemd_resolved || !this.#programsUseStub()) return;
    this.reachesHipnet((reached) => {
      if (reached) return;
      if (checks > 1) return void this.context.clock.after(CHECK_INTERVAL, () => this.#warnIfUnused(checks - 1));
      this.context.log.warn("programs ask systemd-resolved, which does not use hipnet, so names give no HITs", {
        fix: "hipnet cannot reach it from a container or without root; docs/guides/names.md has the commands",
      });
    });
  }
}
