import assert from "node:assert/strict";
import { Bind, curl, namedHosts, registrations, serveText } from "./lab/bind.ts";
import { doctor } from "./lab/doctor.ts";
import { disableOffloads, killService, labTest, ping, serviceProcess, Transfer, until } from "./lab/mod.ts";

const NAME = "laptop.example.net";

labTest("a host is reached by its name alone, through BIND and a rendezvous server", async (lab, step) => {
  const { bind, hub, laptop, client, records } = await namedHosts(lab);
  const dig = async (query: string) => (await client.host.run(`dig +short ${query}`)).trim();
  const resolvConf = () => Deno.readTextFileSync(client.host.path("resolv.conf"));

  await step("the line of hipnet id --dns comes back the same from dig", async () => {
    const answer = await client.host.run(`dig +noall +answer +nottlid @${bind.host.address} ${NAME} HIP`);
    assert.equal(answer.trim().replace(/\s+/g, " "), records[0]);
  });

  await step("resolve works without a node, and doctor names the server that is not there", async () => {
    const [text, { code, report }] = await Promise.all([client.cli("resolve", NAME), doctor(laptop)]);
    assert.match(text, new RegExp(`HIT +${laptop.hit} .*rendezvous +${hub.host.address} \\(hub.example.net\\)`, "s"));
    assert.equal(code, 1);
    assert.match(report, /^fail rendezvous: hub at \S+ does not answer: nothing listens on that port \(check/m);
    assert.match(report, /^warn bus: no node is running/m);
  });

  await step("a node starts with a warning while another program has the DNS port", async () => {
    const taker = hub.host.spawn([
      Deno.execPath(),
      "eval",
      "--no-config",
      `Deno.serve({ hostname: "127.0.0.153", port: 53 }, () => {})`,
    ]);
    await taker.waitFor(/Listening/);
    await Promise.all([hub.start(), client.start(), serveText(laptop.host, "hello")]);
    await hub.process!.waitFor(/cannot listen on 127.0.0.153:53: another program has that port/);
    await taker.stop();
    await laptop.start();
    await registrations(laptop);
  });

  await step("curl fetches a file over IPv6 and over IPv4", async () => {
    const fetch = (family: string) =>
      curl(client.host, family, "--write-out", " from %{remote_ip}", `http://${NAME}/file`);
    assert.match(await fetch("-4"), /^hello from 198\.19\.\d+\.\d+$/);
    assert.equal(await fetch("-6"), `hello from ${laptop.hit}`);
  });

  await step("a server that has only IPv4 is reached by both as well", async () => {
    await serveText(laptop.host, "old", "0.0.0.0", 81);
    for (const family of ["-4", "-6"]) assert.equal(await curl(client.host, family, `http://${NAME}:81/`), "old");
  });

  await step("the local server answers on UDP and TCP, forwards and backwards", async () => {
    const lsi = await dig(`+tcp ${NAME} A`);
    assert.deepEqual([await dig(`-x ${lsi}`), await dig(`-x ${laptop.hit}`)], [`${NAME}.`, `${NAME}.`]);
    assert.equal(await dig("hub.example.net A"), hub.host.address);
    assert.equal((await laptop.host.run("dig +short hub.hip.internal AAAA")).trim(), hub.hit);
    await ping(client.host, lsi);
  });

  await step("an answer too large for UDP is fetched over TCP, beside a second record", async () => {
    const servers = Array.from({ length: 30 }, (_, i) => ` a-server-with-a-rather-long-name-${i}.example.net.`).join(
      "",
    );
    const big = [
      records[0].replace(NAME, "big.example.net") + servers,
      (await hub.cli("id", "--dns", "big.example.net")).trim(),
    ];
    await bind.publish([...records, ...big, "www CNAME big"]);
    assert.deepEqual((await dig("www.example.net AAAA")).split("\n").sort(), [laptop.hit, hub.hit].sort());
  });

  await step("a transfer survives both hosts changing address at the same instant", async () => {
    const transfer = await Transfer.start(client.host, laptop.host, laptop.hit, { bytesPerSecond: 1e6 });
    await Promise.all([client.host.links[0].move(), laptop.host.links[0].move()]);
    await transfer.progress();
    await transfer.finish();
  });

  await step("a restarted resolver gives the same LSI, and a restarted rvs still relays", async () => {
    const lsi = await dig(`${NAME} A`);
    const killed = [killService(client.host, "resolver"), killService(hub.host, "rvs")];
    await client.cli("close", laptop.hit);
    await until("the resolver", async () => await dig(`+time=1 +tries=1 @127.0.0.153 -x ${lsi}`) === `${NAME}.`);
    await until("rvs", () => ![undefined, killed[1]].includes(serviceProcess(hub.host, "rvs")?.pid));
    assert.equal(await until("the page", () => curl(client.host, `http://${lsi}/`)), "hello");
  });

  await step("when DHCP rewrites resolv.conf hipnet follows, and never writes the file", async () => {
    const other = new Bind(await lab.linkedHost("other"));
    await other.publish(["hub A 192.0.2.99"]);
    await other.start();
    const written = `nameserver 127.0.0.153\nnameserver ${other.host.address}\n`;
    client.host.setResolvConf(written);
    assert.equal(await dig("hub.example.net A"), "192.0.2.99");
    await client.stop();
    assert.equal(resolvConf(), written);
  });

  await step("doctor finds a healthy node healthy, and measures a path that drops large packets", async () => {
    const [link] = laptop.host.links;
    await disableOffloads(link);
    await link.drop({ match: "ip length > 1400", direction: "out" });
    const { code, report } = await doctor(laptop);
    assert.equal(code, 0, report);
    assert.match(report, /^ok rendezvous: registered with hub for rendezvous/m);
    assert.match(report, /^ok dns: programs use the local DNS server/m);
    assert.match(report, /^ok nat: there is none/m);
    // On a loaded machine a slow answer counts as lost, so the figure may be lower.
    assert.ok(Number(/^warn mtu: only packets of up to (\d+) bytes reach hub/m.exec(report)?.[1]) <= 1400, report);
  });
});
