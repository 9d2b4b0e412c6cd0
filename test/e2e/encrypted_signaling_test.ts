import assert from "node:assert/strict";
import { Capture, HIPNET, killService, labTest, ping, Process, Transfer, until } from "./lab/mod.ts";

const R2 = "4";

labTest("signaling stays inside ESP, in both encrypted modes", async (lab, step) => {
  const { alice, bob } = await lab.pair({ families: [4], start: false });
  alice.configure({ crypto: { key_log: "alice.keys" } });
  // Neither mode needs a port to be open.
  bob.configure({ peers: [alice.asPeer({ ports: ["icmp"] })] });
  await Promise.all([alice.start(), bob.start()]);
  await step("a node with a key log warns of it, and no other does", async () => {
    await until("the warning", () => /alice.keys can decrypt/.test(alice.log));
    assert.doesNotMatch(bob.log, /can decrypt/);
  });
  /** The two ports of the signaling connection, if there is one. */
  const connection = async () => {
    const line = await alice.host.run("ss -Htn state established sport = 10500 or dport = 10500");
    return [...line.matchAll(/\]\S*:(\d+)/g)].map(([, port]) => port).join();
  };

  for (const [mode, transport] of [["esp", "ip"], ["esp-tcp", "udp"]]) {
    await step(
      `${mode} over ${transport}: nothing is in the clear after R2, and the key log shows it all`,
      async () => {
        alice.configure({ peers: [bob.asPeer()] });
        for (const node of [alice, bob]) node.configure({ signaling_modes: [mode], transport });
        await Promise.all([alice.cli("reload"), bob.cli("reload")]);
        const capture = await Capture.start(bob.host.links[0]);
        await ping(alice.host, bob.hit);
        assert.equal((await bob.peer(alice))?.signaling_mode, mode);
        if (mode === "esp-tcp") await until("the signaling connection", connection);

        const transfer = await Transfer.start(bob.host, alice.host, alice.hit, { bytesPerSecond: 2e5 });
        await alice.host.links[0].move([4]);
        await transfer.progress();
        await until("the new address to be verified", async () => {
          const { locators } = (await bob.peer(alice))!;
          return locators.some(({ address, state }) => address === alice.host.address && state === "ACTIVE");
        });
        await transfer.finish();
        await alice.cli("close", "bob");

        const clear = (await capture.fields("hip and not icmp", "hip.packet_type")).flat();
        assert.deepEqual(clear.slice(clear.indexOf(R2)).filter((type) => Number(type) > Number(R2)), []);
        const keys = alice.host.path("alice.keys");
        const output = await new Process("decode", [HIPNET, "decode", capture.file, "--keys", keys, "--json"])
          .succeed();
        const decoded = output.trim().split("\n").map((line) => JSON.parse(line));
        for (const type of ["UPDATE", "CLOSE", "CLOSE_ACK"]) {
          assert.ok(decoded.some((packet) => packet.type === type && packet.verified), `no hidden ${type}`);
        }
      },
    );
  }

  await step("a connection that is reset is made again", async () => {
    await ping(alice.host, bob.hit);
    const first = await until("the signaling connection", connection);
    const [own, other] = first.split(",");
    await alice.host.nft(`table inet cut { chain in { type filter hook input priority 0;
      tcp sport ${other} tcp dport ${own} reject with tcp reset; }; }`);
    // The renegotiation is a message that runs into the reset.
    bob.configure({ signaling_modes: ["esp-tcp", "esp"] });
    await bob.cli("reload");
    await until("a new connection", async () => ![first, ""].includes(await connection()));
    assert.equal(alice.log.match(/"connected"/g)!.length, 3, "it took a new base exchange");
  });

  await step("a host that has lost its SAs comes back in the same mode", async () => {
    const transfer = await Transfer.start(bob.host, alice.host, alice.hit, { bytesPerSecond: 2e5 });
    killService(bob.host, "forwarder");
    await transfer.progress();
    await transfer.finish();
    await until("the signaling connection", connection);
    assert.equal((await bob.peer(alice))?.signaling_mode, "esp-tcp");
  });
});
