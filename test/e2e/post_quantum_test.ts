import assert from "node:assert/strict";
import { Packet } from "../../shared/wire/packet.ts";
import { KEM_LIST } from "../../shared/wire/parameters/extensions.ts";
import { Capture, HIPNET, type HipNode, labTest, ping, transfer } from "./lab/mod.ts";
import { WITHOUT_AES } from "./lab/processor.ts";

const isHybrid = async (node: HipNode, peer: HipNode) => (await node.peer(peer))?.post_quantum;

labTest("hybrid keys on a path of 1,280 bytes that drops fragments", async (lab, step) => {
  const settings = { transport: "udp", crypto: { key_log: "hip.keys" } };
  const { alice, bob } = await lab.pair({ settings, mtu: 1280, start: false });
  const [link] = bob.host.links;
  await link.drop({ match: "ip frag-off & 0x3fff != 0 drop; exthdr frag exists" });
  await Promise.all([alice.start(), bob.start(WITHOUT_AES)]);
  const callAt = async (address: string, more = {}) => {
    // Once Alice has unlisted Bob, she no longer calls him where she last reached him.
    for (const peers of [[], [bob.asPeer({ addresses: [address] })]]) {
      alice.configure({ peers, ...more });
      await alice.cli("reload");
    }
  };

  for (const [transport, address] of [["ip", link.v6], ["udp", link.v4]]) {
    await step(`an exchange and a rekey pass over ${transport}, and decode opens them`, async () => {
      await callAt(address!, { transport });
      assert.notEqual((await alice.host.try(`ping -c 1 -W 0.2 -M dont -s 1400 ${address}`)).code, 0);
      const capture = await Capture.start(link);
      await ping(alice.host, bob.hit);
      await bob.cli("rekey", "alice", "--dh");
      await ping(bob.host, alice.hit);
      const decode = [HIPNET, "decode", await capture.stop(), "--keys", "hip.keys", "--json"];
      const packets = (await alice.host.run(decode)).trim().split("\n").map((line) => JSON.parse(line));
      const exchange = packets.slice(packets.findIndex(({ type }) => type === "R1"));
      const ciphertexts = exchange.filter(({ parameters }) => parameters?.some((p) => p.name === "KEM_CIPHERTEXT"));
      assert.deepEqual([...new Set(ciphertexts.map(({ type }) => type))], ["R2", "UPDATE"]);
      assert.deepEqual(exchange.filter(({ verified }) => verified === false), []);
      assert.equal(exchange.findLast(({ type }) => type === "ESP").verified, true);
      assert.deepEqual([await isHybrid(alice, bob), await isHybrid(bob, alice)], [true, true]);
    });
  }

  await step("ChaCha20-Poly1305 carries a transfer, since one host has no AES instructions", async () => {
    await transfer(alice.host, bob.host, bob.hit, 2e6);
    assert.equal((await alice.peer(bob))!.esp_suite, "chacha20-poly1305");
  });

  await step("an offer that is stripped or altered on the way fails the exchange", async () => {
    const capture = await Capture.start(link);
    await alice.cli("close", "bob");
    await ping(alice.host, bob.hit);
    const [[r1]] = await capture.fields("hip.packet_type == 2", "udp.payload");
    const [UDP_AND_MARKER, R1] = [12, 2];
    const offerAt = 8 * (UDP_AND_MARKER + Packet.parse(Uint8Array.fromHex(r1).subarray(4)).find(KEM_LIST)!.offset);
    await alice.cli("close", "bob");
    // A parameter of an unknown type that is not critical is as good as absent.
    for (const change of [`@th,${offerAt},16 set ${KEM_LIST.type - 2}`, `@th,${offerAt + 32},16 set 37`]) {
      const rule = `udp sport 10500 @th,64,32 0 @th,${8 * (UDP_AND_MARKER + 2)},8 ${R1} ${change} udp checksum set 0`;
      await link.gateway.nft(`add table ip tamper\nflush table ip tamper
        table ip tamper { chain forward { type filter hook forward priority 0; ${rule}; }; }`);
      await alice.cli("reload");
      const { code, stdout, stderr } = await alice.host.try(alice.command("ping", "bob"));
      assert.match(`${code} ${stdout}${stderr}`, /^1 [^]*R1 whose signature is not valid/);
    }
    await link.gateway.nft("delete table ip tamper");
    await alice.cli("reload");
    await ping(alice.host, bob.hit);
    assert.equal(await isHybrid(alice, bob), true);
  });
});
