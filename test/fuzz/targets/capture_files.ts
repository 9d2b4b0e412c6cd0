import { CaptureError } from "../../../cli/decode/capture_file.ts";
import { formatJson, formatText } from "../../../cli/decode/format.ts";
import { concat, u16, u32, u8 } from "../../../shared/wire/bytes.ts";
import { decoderFor, framesIn, framesOf } from "../../captures/captures.ts";
import { writePcap, writePcapng } from "../../captures/write_capture.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

/** Its signatures are RSA, which are quick to check. */
const NAME = "rfc7401-rsa-modp1536-cbc-ip";

/** Small files through the whole of `hipnet decode`, which has seen their base exchange. */
export const captureFiles: Target = {
  sessionLength: 2000,
  start(random) {
    const decoder = decoderFor(NAME);
    const frames = framesOf(NAME);
    for (const frame of frames) decoder.decode(frame);
    const seeds = frames.flatMap(({ bytes }, i) => {
      const [ip, little] = [bytes.subarray(14), i % 2 === 0];
      const udp = concat(u16(10500, 10500, 0, 0), ip[9] === 139 ? u32(0) : u8(), ip.subarray(20));
      const fragment = (flags: number, data: Uint8Array) =>
        concat(
          u32(0x6000_0000),
          u16(8 + data.length),
          u8(44, 64),
          new Uint8Array(32),
          u16(17 << 8, flags),
          u32(i),
          data,
        );
      return [
        writePcap([bytes], { little }),
        writePcapng([concat(u16(0x8100), new Uint8Array(18), u16(1, 0x0800), ip)], { little, linkType: 276 }),
        writePcapng([fragment(1, udp.subarray(0, 32)), fragment(32, udp.subarray(32))], {
          linkType: 101,
          simple: little,
        }),
      ];
    });
    return {
      next: () => mutate(random, seeds),
      feed(file) {
        try {
          const reports = [...framesIn(file)].flatMap((frame) => decoder.decode(frame));
          for (const report of reports) random.chance(0.5) ? formatText(report) : JSON.parse(formatJson(report));
          return reports.length > 0;
        } catch (error) {
          if (error instanceof CaptureError) return false;
          throw error;
        }
      },
    };
  },
};
