import assert from "node:assert/strict";
import { DEVICE_DNS_ADDRESS, LSI_DNS_PORT } from "../../shared/net/device_dns.ts";
import { labTest, ping, serviceProcess, until } from "./lab/mod.ts";
import { hostWithResolved, lacksResolved, PLAIN_ADDRESS, useNewConfiguration } from "./lab/resolved.ts";

const STUB_FILE = "/run/systemd/resolve/stub-resolv.conf";
const TAKE_PORT_53 = `
  Deno.listenDatagram({ transport: "udp", hostname: "0.0.0.0", port: 53 }).close();
  Deno.listen({ hostname: "0.0.0.0", port: 53 }).close();`;

labTest("a new configuration serves hip.internal, and leaves the host's DNS and port 53 alone", async (lab, step) => {
  const { alice, bob, resolved } = await hostWithResolved(lab, 252);
  await useNewConfiguration(alice, bob);
  await Promise.all([alice.start(), bob.start()]);
  const dig = (words: string) => alice.host.try(`dig +short +tries=1 +time=10 @${DEVICE_DNS_ADDRESS} ${words}`);

  await step("the server behind hip0 answers on UDP and TCP", async () => {
    for (const protocol of ["+notcp", "+tcp"]) {
      assert.equal((await dig(`${protocol} bob.hip.internal AAAA`)).stdout.trim(), bob.hit);
    }
  });

  await step("systemd-resolved sends it hip.internal and no other name", async () => {
    await resolved.gives("bob.hip.internal", "AAAA", bob.hit);
    assert.doesNotMatch(await resolved.control("domain hip0"), /~\.(\s|$)/);
    assert.equal(await resolved.lookUp("www.example.net"), PLAIN_ADDRESS);
    assert.partialDeepStrictEqual(await alice.status(), {
      dns: { listening: `${DEVICE_DNS_ADDRESS}:53`, systemd_resolved: true },
    });
  });

  await step("hip.internal is a search domain, except while the resolver is stalled", async () => {
    const isSearched = async () => /^search .*hip\.internal/m.test(await alice.host.run(`cat ${STUB_FILE}`));
    await until("the search domain", isSearched);
    const { pid } = serviceProcess(alice.host, "resolver")!;
    Deno.kill(pid, "SIGSTOP");
    await until("it to go", async () => !await isSearched());
    Deno.kill(pid, "SIGCONT");
    await until("it to return", isSearched);
  });

  await step("the resolver is not user 0, and the kernel refuses its user the host key", async () => {
    const status = Deno.readTextFileSync(`/proc/${serviceProcess(alice.host, "resolver")!.pid}/status`);
    const [uid, gid] = ["Uid", "Gid"].map((field) => new RegExp(`^${field}:\\s+(\\d+)`, "m").exec(status)![1]);
    assert.notEqual(uid, "0");
    assert.match(status, /^CapPrm:\s+0+400$/m, "it has more than CAP_NET_BIND_SERVICE");
    const { stderr } = await alice.host.try(`setpriv --reuid=${uid} --regid=${gid} --clear-groups cat host.pem`);
    assert.match(stderr, /Permission denied/);
  });

  await step("a peer gets no answer from the resolver's port on the LSI", async () => {
    const lsi = (await bob.host.run("dig +short @127.0.0.153 alice.hip.internal A")).trim();
    await ping(bob.host, lsi);
    for (const protocol of ["+notcp", "+tcp"]) {
      const { code } = await bob.host.try(`dig ${protocol} +tries=1 +time=1 -p ${LSI_DNS_PORT} @${lsi} hip.internal`);
      assert.notEqual(code, 0);
    }
    await until("both to be counted", async () => {
      const { drops } = await alice.status() as { drops?: Record<string, Record<string, number>> };
      return drops?.resolver?.["dns-foreign-query"] === 2;
    });
  });

  await step("a firewall that is closed to hip0 does not keep systemd-resolved from hipnet", async () => {
    await alice.host.nft("table inet closed { chain input { type filter hook input priority 0; iif hip0 drop; }; }");
    assert.equal(await resolved.lookUp("bob.hip.internal", "AAAA"), bob.hit);
    await alice.host.nft("delete table inet closed");
  });

  await step("a restarted systemd-resolved that has lost its state is told again", async () => {
    await resolved.process!.stop();
    await alice.host.run("rm -r /run/systemd/resolve");
    await resolved.start();
    await resolved.gives("bob.hip.internal", "AAAA", bob.hit);
  });

  await step("another DNS server can bind 0.0.0.0:53 without SO_REUSEADDR", async () => {
    await resolved.process!.stop();
    await alice.host.run([Deno.execPath(), "eval", "--no-config", "--unstable-net", TAKE_PORT_53]);
  });

  await step("with no resolver listening, a program is refused at once", async () => {
    alice.configure({ dns: { listen: "off" } });
    await alice.cli("reload");
    await until("a refusal", async () => /connection refused/.test((await dig("hip.internal")).stdout));
  });
}, lacksResolved(252));
