import assert from "node:assert/strict";
import { labTest, ping, Transfer, transfer, until } from "../e2e/lab/mod.ts";

labTest(
  "a peer that falls silent is unreachable within 15 s, and its connections resume when it is back",
  async (lab) => {
    const { alice, bob } = await lab.pair();
    const [cable] = bob.host.links;
    const running = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e5 });
    await running.progress();
    const { lsi } = (await alice.peer(bob))!;
    await cable.drop();

    await Promise.all([bob.hit, lsi].map(async (address) => {
      const { stderr } = await alice.host.try(["timeout", "15", "bash", "-c", `exec 3<>/dev/tcp/${address}/22`]);
      assert.match(stderr, /No route to host/);
    }));
    const { state, problem } = (await alice.peer(bob))!;
    assert.equal(state, "E-FAILED");
    assert.match(String(problem), /bob is unreachable: no path has answered for \d+ s/);

    await until("TCP to resend without backing off", async () => {
      const sockets = await alice.host.run("ss --ipv6 --tcp --info state established");
      const [backoff, resent] = [/backoff:(\d+)/, /retrans:\d+\/(\d+)/].map((it) => Number(it.exec(sockets)?.[1] ?? 0));
      return resent > backoff + 8;
    });

    await cable.heal();
    await transfer(alice.host, bob.host, bob.hit, 1000);
    await ping(bob.host, alice.hit);
    await until("status to say so", async () => (await alice.peer(bob))?.state === "ESTABLISHED");
    await running.finish();
  },
);
