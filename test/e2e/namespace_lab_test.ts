import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import {
  Capture,
  type Host,
  hostUsage,
  Lab,
  labTest,
  ping,
  Pinger,
  shape,
  sleep,
  Transfer,
  transfer,
  until,
} from "./lab/mod.ts";

labTest("the lab's faults are real", async (lab, step) => {
  const [alice, bob] = [await lab.linkedHost("alice"), await lab.linkedHost("bob")];
  const [link] = alice.links;

  await step("hosts reach each other on both families, also after a move and a pulled cable", async () => {
    const before = link.v4!;
    await link.move();
    await link.setCarrier(false);
    await assert.rejects(ping(bob, link.v4!, 100));
    await link.setCarrier(true);
    await link.operational();
    for (const address of [link.v4!, link.v6!]) {
      await until("an answer", async () => await ping(bob, address, 500) >= 0);
    }
    await assert.rejects(ping(bob, before, 100));
  });

  await step("a silent drop shows as a gap in a ping, and a transfer outlives it", async () => {
    const pinger = await Pinger.start(alice, bob.address, 10);
    const running = await Transfer.start(alice, bob, bob.address, { bytesPerSecond: 1e6 });
    await link.drop();
    await sleep(200);
    await link.heal();
    await pinger.answered();
    const { gap, lost } = await pinger.stop();
    assert.ok(gap >= 190 && lost > 0, `gap ${gap}, lost ${lost}`);
    assert.ok((await running.finish()).bytes > 0);
  });

  await step("a shaped link is slow", async () => {
    await shape(link, "80mbit");
    assert.ok((await transfer(alice, bob, bob.address, 3e6)).elapsed > 150);
  });

  await step("each host has its own resolv.conf", async () => {
    alice.setResolvConf("nameserver 198.18.0.53\n");
    assert.match(await alice.run("cat /etc/resolv.conf"), /198\.18\.0\.53/);
    assert.doesNotMatch(await bob.run("cat /etc/resolv.conf"), /198\.18\.0\.53/);
  });

  await step("NATs map ports as their kind says, and pass TCP but not ICMP", async () => {
    const outer = await lab.nat("outer");
    const inner = await lab.nat("inner", { kind: "random", behind: outer });
    const carol = await lab.linkedHost("carol", { to: await lab.lan(outer) });
    const dave = await lab.linkedHost("dave", { to: inner });
    const capture = await Capture.start(bob.links[0], "udp");
    const send = (host: Host, port: number) =>
      host.run([
        "perl",
        "-MSocket",
        "-e",
        `socket(S, AF_INET, SOCK_DGRAM, 0); bind(S, sockaddr_in(${port}, INADDR_ANY));
        send(S, "x", 0, sockaddr_in($_, inet_aton("${bob.address}"))) for 7001..7003`,
      ]);
    await send(carol, 4000);
    await send(dave, 5000);
    await transfer(dave, bob, bob.address, 1000);
    const seen = await capture.fields("udp", "ip.src", "udp.srcport");
    assert.deepEqual(seen.slice(0, 3), Array(3).fill([outer.address, "4000"]));
    assert.ok(new Set(seen.slice(3).map(([, port]) => port)).size > 1);
    await assert.rejects(ping(carol, bob.address, 100));
  });

  await step("a lab takes its daemons and files with it", async () => {
    const other = new Lab();
    const host = await other.host("host");
    await host.run(["sh", "-c", "setsid -f sleep 600 </dev/null >/dev/null 2>&1"]);
    const [{ pid }] = hostUsage(host);
    await other[Symbol.asyncDispose]();
    await until("the daemon to end", () => !existsSync(`/proc/${pid}/ns/net`));
    assert.ok(!existsSync(other.directory));
  });
});
