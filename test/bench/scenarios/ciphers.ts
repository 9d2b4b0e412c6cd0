import { ping } from "../../e2e/lab/mod.ts";
import { WITHOUT_AES } from "../../e2e/lab/processor.ts";
import { iperf } from "../iperf.ts";
import { openTunnel } from "../overlays.ts";
import { HIPNET, interleave, type Scenario } from "../scenario.ts";

const cases = [
  { figure: "AES-GCM", suite: "aes128-gcm16" },
  { figure: "ChaCha20-Poly1305", suite: "chacha20-poly1305", crypto: { esp_suites: ["chacha20-poly1305"] } },
  { figure: "AES-GCM, AES instructions masked", suite: "aes128-gcm16", crypto: { esp_suites: [13] }, env: WITHOUT_AES },
  { figure: "ChaCha20-Poly1305, chosen since they are masked", suite: "chacha20-poly1305", env: WITHOUT_AES },
];

export default {
  title: "One TCP stream by cipher",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const contenders: Record<string, () => Promise<number>> = {};
    for (const { figure, suite, crypto = {}, env } of cases) {
      const tunnel = stack.use(await openTunnel(HIPNET, options, { settings: { crypto }, env }));
      await ping(tunnel.alice.host, tunnel.bob.address);
      const agreed = (await tunnel.alice.node!.peer(tunnel.bob.node!))!.esp_suite;
      if (agreed !== suite) throw new Error(`${figure}: the hosts agreed on ${agreed}`);
      contenders[figure] = async () => (await iperf(tunnel, options.seconds)).gigabits;
    }
    const samples = await interleave(options.runs(3), contenders);
    return cases.map(({ figure }) => ({ figure, unit: "Gbit/s", samples: { [HIPNET]: samples[figure] } }));
  },
} satisfies Scenario;
