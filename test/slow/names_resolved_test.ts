import assert from "node:assert/strict";
import { doctor } from "../e2e/lab/doctor.ts";
import { hostUsage, labTest, serviceProcess, until } from "../e2e/lab/mod.ts";
import { hostWithResolved, lacksResolved, PLAIN_ADDRESS, useNewConfiguration } from "../e2e/lab/resolved.ts";

const [PLAIN, PUBLISHED] = ["www.example.net", "bob.example.net"];

for (const version of [247, 252] as const) {
  labTest(`systemd-resolved ${version} sends hipnet every name only while that does no harm`, async (lab, step) => {
    const { alice, bob, bind, resolved, uplink } = await hostWithResolved(lab, version);
    await alice.start();
    const claimsAll = async () => /~\.(\s|$)/.test(await resolved.control("domain hip0"));

    /** Under a condition, hipnet says why it falls back and both kinds of name work. After it, it claims all again. */
    const fallsBack = (name: string, cause: RegExp, begin: string[], end: string[], meanwhile?: () => Promise<void>) =>
      step(name, async () => {
        try {
          for (const words of begin) await resolved.control(words);
          await until("the fallback", async () => !await claimsAll());
          await until("the cause in the log", () => cause.test(alice.log));
          await resolved.gives("bob.hip.internal", "AAAA", bob.hit);
          await (meanwhile?.() ?? resolved.gives(PLAIN, "A", PLAIN_ADDRESS));
        } finally {
          for (const words of end) await resolved.control(words);
        }
        await resolved.gives(PUBLISHED, "AAAA", bob.hit);
      });
    const usualServer = `dns ${uplink} ${bind.host.address}`;

    await step("on a plain host, all kinds of name work", async () => {
      await resolved.gives("bob.hip.internal", "AAAA", bob.hit);
      await resolved.gives(PUBLISHED, "AAAA", bob.hit);
      assert.equal(await resolved.lookUp(PLAIN), PLAIN_ADDRESS);
      assert.match((await doctor(alice)).report, /^ok .*through systemd-resolved/m);
    });

    const { gateway, port } = alice.host.links[0];
    const [, router] = /via (\S+)/.exec(await alice.host.run("ip -4 route show default"))!;
    await gateway.ip(`address add fe80::53/64 dev ${port} nodad`);
    await alice.host.ip(`address add fe80::99/64 dev ${uplink} nodad`);
    Deno.writeTextFileSync(
      gateway.path("named.conf"),
      Deno.readTextFileSync(bind.host.path("named.conf"))
        .replace("recursion no;", "recursion no; listen-on port 5353 { any; }; listen-on-v6 { any; };"),
    );
    await gateway.spawn("named -g -n 1 -c named.conf").waitFor(/ running$/m);

    await fallsBack(
      "a link-local server",
      /fe80::53.* is link-local/,
      [`dns ${uplink} fe80::53`],
      [usualServer],
      async () => {
        await resolved.gives(PLAIN, "A", PLAIN_ADDRESS);
        assert.match(await alice.cli("resolve", PLAIN), new RegExp(PLAIN_ADDRESS));
        assert.match((await doctor(alice)).report, /^warn .*fe80::53.* is link-local/m);
      },
    );
    await fallsBack("a server on another port", /:5353 is not on port 53/, [`dns ${uplink} ${router}:5353`], [
      usualServer,
    ]);

    await step("DNSSEC", async () => {
      await resolved.start("DNSSEC=yes");
      await until("the cause in the log", () => /checks DNSSEC/.test(alice.log));
      assert.match(await alice.host.run(`dig ${PLAIN}`), /status: SERVFAIL/, "an unsigned answer got through");
      await resolved.gives("bob.hip.internal", "AAAA", bob.hit);
      await resolved.start();
      await resolved.gives(PUBLISHED, "AAAA", bob.hit);
    });
    await fallsBack("DNS over TLS", /DNS over TLS/, [`dnsovertls ${uplink} opportunistic`], [
      `dnsovertls ${uplink} no`,
    ]);

    await alice.host.ip(
      "link add vpn0 type veth peer vpn1",
      "address add 10.9.0.2/24 dev vpn0",
      "link set vpn0 up",
      "link set vpn1 up",
    );
    await fallsBack("a VPN that claims every name", /vpn0 claims every name/, ["dns vpn0 10.9.0.1", "domain vpn0 ~."], [
      "revert vpn0",
    ], async () => {
      await Promise.allSettled([resolved.lookUp("secret.example.net"), alice.cli("resolve", "secret.example.net")]);
      assert.doesNotMatch(bind.process!.output, /secret/);
    });

    await step("a stalled resolver", async () => {
      const { pid } = serviceProcess(alice.host, "resolver")!;
      Deno.kill(pid, "SIGSTOP");
      try {
        await resolved.gives(PLAIN, "A", PLAIN_ADDRESS);
        await until("the cause in the log", () => /resolver does not answer/.test(alice.log));
      } finally {
        Deno.kill(pid, "SIGCONT");
      }
      await resolved.gives(PUBLISHED, "AAAA", bob.hit);
    });

    await step("a host that has only fallback servers keeps them", async () => {
      await resolved.control(`revert ${uplink}`);
      await resolved.start(`FallbackDNS=${bind.host.address}`);
      await until("the cause in the log", () => /only its fallback servers/.test(alice.log));
      assert.equal(await resolved.lookUp(PLAIN), PLAIN_ADDRESS);
      await resolved.control(usualServer);
      await resolved.gives(PUBLISHED, "AAAA", bob.hit);
    });

    await step("the resolver's files are removed", async () => {
      await alice.host.run("rm state/resolved_domains state/resolver/lsis");
      await until("the claims", async () => /search \./.test(await alice.host.run("cat state/resolved_domains")));
      await until("the LSIs", async () => (await alice.host.run("cat state/resolver/lsis")).includes(bob.hit));
    });

    await step("hip0 is made again", async () => {
      await alice.host.ip("link delete hip0");
      await until("the new device to be registered", claimsAll);
      await resolved.gives(PUBLISHED, "AAAA", bob.hit);
    });

    await step("all of hipnet is killed", async () => {
      const processes = hostUsage(alice.host).filter(({ command }) => /deno|nats-server/.test(command));
      for (const signal of ["SIGSTOP", "SIGKILL"] as const) for (const { pid } of processes) Deno.kill(pid, signal);
      await resolved.gives(PLAIN, "A", PLAIN_ADDRESS);
    });
  }, lacksResolved(version));
}

labTest("services that are started one by one register too, also with the older systemd-resolved", async (lab) => {
  const { alice, bob, resolved } = await hostWithResolved(lab, 247);
  await useNewConfiguration(alice, bob);
  await alice.cli("init");
  const start = (name: string) => alice.host.spawn(alice.command("service", name));
  const [resolver] = ["resolver", "bus", "forwarder", "signaling"].map(start);
  await resolver.waitFor(/resolver ready/, 60_000);
  await resolved.gives("bob.hip.internal", "AAAA", bob.hit);
  assert.doesNotMatch(Deno.readTextFileSync(`/proc/${resolver.pid}/status`), /^Uid:\s+0\s/m);
  await resolver.stop();
  await until("the registration to end", async () => !/hip\.internal/.test(await resolved.control("domain hip0")));
}, lacksResolved(247));
