import assert from "node:assert/strict";
import { readKeyFile } from "../../shared/crypto/key_file.ts";
import { Capture, HIPNET, type HipNode, labTest, ping } from "./lab/mod.ts";

/** With group 4, R1 and I2 are then some 1,400 bytes. Returns the HIT. */
async function giveLargeKey({ host }: HipNode): Promise<string> {
  await host.run("openssl genpkey -quiet -algorithm RSA -pkeyopt rsa_keygen_bits:3072 -out host.pem");
  return readKeyFile(host.path("host.pem")).identity(2).hit;
}

labTest("a base exchange that needs IP fragments completes, and decode joins them", async (lab, step) => {
  const settings = { crypto: { dh_groups: ["modp3072"], post_quantum: "off", key_log: "hip.keys" } };
  const { alice, bob } = await lab.pair({ settings, mtu: 1280, start: false });
  const [aliceHit, bobHit] = await Promise.all([alice, bob].map(giveLargeKey));
  bob.configure({ peers: [alice.asPeer({ hit: aliceHit })] });
  await Promise.all([alice.start(), bob.start()]);

  for (const [transport, family] of [["udp", "v4"], ["ip", "v4"], ["udp", "v6"], ["ip", "v6"]] as const) {
    await step(`${transport} over IP${family}`, async () => {
      // Once Alice has unlisted Bob, she no longer calls him where she last reached him.
      alice.configure({ peers: [] });
      await alice.cli("reload");
      alice.configure({ transport, peers: [bob.asPeer({ hit: bobHit, addresses: [bob.host.links[0][family]] })] });
      await alice.cli("reload");
      const capture = await Capture.start(bob.host.links[0]);
      await ping(alice.host, bobHit);
      const decode = [HIPNET, "decode", await capture.stop(), "--keys", "hip.keys", "--json"];
      const packets = (await alice.host.run(decode)).trim().split("\n").map((line) => JSON.parse(line));
      for (const type of ["R1", "I2"]) {
        const { verified, length, carrier, source } = packets.findLast((packet) => packet.type === type);
        assert.deepEqual([verified, length > 1280, carrier, source.includes(".")], [
          true,
          true,
          transport,
          family === "v4",
        ]);
      }
    });
  }
});
