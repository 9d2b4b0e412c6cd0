import assert from "node:assert/strict";
import { labTest, lacks, Transfer, until } from "./lab/mod.ts";
import { lacksNat64, Nat64Site } from "./lab/nat64.ts";
import { onlyProxy, untilOver } from "./lab/tcp_only.ts";

labTest(
  "one connection goes from open UDP to a lossy link, to NAT64, to a proxy alone, and back",
  async (lab, step) => {
    const [host, bob, site, office] = await Promise.all([
      lab.linkedHost("alice", { families: [4] }),
      lab.linkedHost("bob", { families: [4] }).then((host) => lab.node(host, { websocket: { listen: "[::]:443" } })),
      Nat64Site.create(lab, "mobile"),
      lab.nat("office"),
    ]);
    const [first] = host.links;
    const backup = await lab.link(host, await lab.internet(), { families: [4] });
    const inOffice = await lab.link(host, office, { families: [] });
    const proxy = await onlyProxy(office, { user: "alice", password: "word" });
    const alice = await lab.node(host, {
      websocket: { proxy: proxy.url },
      peers: [bob.asPeer({ addresses: [bob.host.address, `wss://${bob.host.address}`] })],
    });
    bob.configure({ peers: [alice.asPeer({ addresses: [] })] });
    await Promise.all([alice.start(), bob.start()]);

    const transfer = await Transfer.start(host, bob.host, bob.hit, { bytesPerSecond: 200_000 });
    const carriedFrom = async (address: string) => {
      const isSeen = async () => (await bob.peer(alice))?.locators[0].address === address;
      await until(`bob to send to ${address}`, isSeen, { every: 300, timeout: 60_000 });
      await transfer.progress();
    };

    await step("open UDP", () => carriedFrom(first.v4!));

    await step("a lossy link with a clean backup", async () => {
      await first.drop({ match: "numgen random mod 100 < 20" });
      await carriedFrom(backup.v4!);
    });

    await step("NAT64", async () => {
      await first.move([]);
      await first.heal();
      await site.take(host, backup);
      await carriedFrom(site.router.address);
    });

    await step("only a proxy", async () => {
      await host.links.at(-1)!.moveTo(inOffice, [4]);
      await Promise.all([untilOver("websocket", alice, bob), untilOver("websocket", bob, alice)]);
      await transfer.progress();
      assert.match(proxy.process.output, new RegExp(`CONNECT ${bob.host.address}:443`));
    });

    await step("open UDP again", async () => {
      await inOffice.moveTo(first, [4]);
      await untilOver("udp", alice, bob);
      await carriedFrom(first.v4!);
    });

    await transfer.finish();
  },
  lacksNat64 || lacks("tinyproxy"),
);
