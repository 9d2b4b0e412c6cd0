import assert from "node:assert/strict";
import { Capture, labTest, ping, transfer, udpEcho } from "./lab/mod.ts";

const [I1, R1, I2, R2, CLOSE, CLOSE_ACK] = [1, 2, 3, 4, 18, 19];
const GOOD = "1";

for (const transport of ["udp", "ip"]) {
  labTest(`two hosts talk by HIT with transport = "${transport}"`, async (lab, step) => {
    const { alice, bob } = await lab.pair({ settings: { transport } });

    for (const family of [4, 6] as const) {
      for (const { host } of [alice, bob]) await host.links[0].move([family]);
      alice.configure({ peers: [bob.asPeer()] });
      bob.configure({ peers: [alice.asPeer()] });
      await Promise.all([alice.cli("reload"), bob.cli("reload")]);
      const capture = await Capture.start(bob.host.links[0]);

      await step(
        `IPv${family}: the first datagrams are held until the exchange is done, and keep their order`,
        () => udpEcho(alice.host, bob.host, bob.hit, [1, 100, 1200, 0, 500]),
      );

      await step(`IPv${family}: ping, TCP and fragmented UDP flow in both directions`, async () => {
        await ping(alice.host, bob.hit);
        await transfer(bob.host, alice.host, alice.hit, 1e6);
        await udpEcho(bob.host, alice.host, alice.hit, [3000]);
      });

      await step(
        `IPv${family}: Wireshark finds good checksums, nothing malformed and nothing in the clear`,
        async () => {
          await alice.cli("close", "bob");
          const fields = [
            "frame.protocols",
            "hip.packet_type",
            "hip.checksum.status",
            "udp.checksum.status",
            "_ws.malformed",
            "udp.port",
          ];
          const packets = await capture.fields("not (icmpv6.type >= 130) and not icmp", ...fields);
          const layers = `eth:ethertype:${family === 4 ? "ip" : "ipv6"}:`;
          const allowed = transport === "ip" ? /^(hip|esp)$/ : /^udp\b/;
          for (const [protocols, type, hipChecksum, udpChecksum, malformed, ports] of packets) {
            if (protocols.includes(":icmpv6")) continue;
            assert.match(protocols.replace(layers, ""), allowed);
            // Wireshark does not know ESP on this port, and now and then takes its random bytes for another protocol.
            if (transport === "udp") assert.equal(ports, "10500,10500");
            if (transport === "ip" || protocols.includes(":hip")) assert.equal(malformed, "");
            if (type) assert.equal(hipChecksum, GOOD);
            if (transport === "udp") assert.equal(udpChecksum, GOOD);
          }
          const types = new Set(packets.map(([, type]) => Number(type)));
          for (const type of [I1, R1, I2, R2, CLOSE, CLOSE_ACK]) {
            assert.ok(types.has(type), `no packet of type ${type}`);
          }
        },
      );
    }
  });
}
