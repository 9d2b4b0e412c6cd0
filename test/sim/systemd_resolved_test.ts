import assert from "node:assert/strict";
import { SystemdResolved } from "../../services/resolver/systemd_resolved.ts";
import { dnsEndpoint } from "../../shared/config/sections/dns.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { resolverAlone } from "./rig/dns_stories.ts";
import type { Configuration } from "./rig/node.ts";
import { dnsOf } from "./rig/resolver.ts";

const LISTENING = dnsEndpoint("127.0.0.153");

function withResolved(settings?: Configuration) {
  const { net, alice, files } = resolverAlone(settings);
  files.resolvedUpstream = "nameserver 192.0.2.53\n";
  const [context] = alice.processes;
  const resolvectl = { calls: [] as string[], failure: undefined as string | undefined };
  const link = new SystemdResolved(context, dnsOf(net).hostFor(context.clock, files), (args, done) => {
    resolvectl.calls.push(args.join(" "));
    net.clock.after(5, () => done(resolvectl.failure));
  });
  const register = (server: typeof LISTENING) => {
    link.register(server);
    net.runFor(seconds(5));
  };
  return { net, alice, files, link, register, resolvectl, stub: dnsOf(net).server("127.0.0.53") };
}

Deno.test("systemd-resolved is given the server and its domains, and has them taken back when the server stops", () => {
  const { link, register, resolvectl } = withResolved({ lsi_prefix: "10.8.0.0/15" });
  register(LISTENING);
  assert.ok(link.registered);
  register(undefined);
  assert.ok(!link.registered);
  assert.deepEqual(resolvectl.calls, [
    "dns hip0 127.0.0.153",
    "dnssec hip0 no",
    "dnsovertls hip0 no",
    "domain hip0 ~hip.internal ~1.0.0.1.0.0.2.ip6.arpa ~2.0.0.1.0.0.2.ip6.arpa ~8.10.in-addr.arpa ~9.10.in-addr.arpa ~.",
    "revert hip0",
  ]);
});

Deno.test("systemd-resolved is left alone if it is absent, in another network namespace, or not wanted", () => {
  const [absent, elsewhere, unwanted] = [
    withResolved(),
    withResolved(),
    withResolved({ dns: { systemd_resolved: false } }),
  ];
  absent.files.resolvedUpstream = "";
  elsewhere.stub.silent = true;
  for (const { register, resolvectl } of [absent, elsewhere, unwanted]) {
    register(LISTENING);
    assert.deepEqual(resolvectl.calls, []);
  }
});

Deno.test("a refusal by systemd-resolved is reported once, and tried again", () => {
  const { net, alice, link, register, resolvectl } = withResolved();
  resolvectl.failure = "Access denied";
  register(LISTENING);
  net.runFor(seconds(200));
  assert.equal(alice.logged(/does not use hipnet.*Access denied/).length, 1);
  resolvectl.failure = undefined;
  net.runFor(seconds(31));
  assert.ok(link.registered);
});
