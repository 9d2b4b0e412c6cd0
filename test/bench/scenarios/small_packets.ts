import { iperf } from "../iperf.ts";
import { openTunnels } from "../overlays.ts";
import { interleave, mapValues, NEBULA, pick, type Scenario, times, WIREGUARD } from "../scenario.ts";

const PAYLOAD_BYTES = 64;

export default {
  title: "Small packets",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const flags = `--udp --length ${PAYLOAD_BYTES} --bitrate 0`;
    const runs = mapValues(await openTunnels(stack, options), (tunnel) => () => iperf(tunnel, options.seconds, flags));
    return [{
      figure: `${PAYLOAD_BYTES}-byte UDP packets delivered`,
      unit: "per second",
      samples: pick(await interleave(options.runs(5), runs), (load) => load.bytesPerSecond / PAYLOAD_BYTES),
      target: times("≥", 2, WIREGUARD, NEBULA),
    }];
  },
} satisfies Scenario;
