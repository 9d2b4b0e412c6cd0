import { EspTransform } from "../../../shared/esp/esp_transform.ts";
import type { Arena } from "../memory/arena.ts";
import { BAD_ICV, BAD_LENGTH, type MakeCipher } from "./environment.ts";

/** ESP on @noble/ciphers, for a host without libcrypto. It is some fifty times slower. */
export function portableCiphers({ bytes }: Arena): MakeCipher {
  return ({ keys, dialect, spi, format }) => {
    const transform = new EspTransform(keys, dialect);
    return {
      seal(at: number, payloadLength: number, nextHeader: number, sequence: number): void {
        const start = at + format.headerBytes;
        bytes.set(
          transform.seal(spi, sequence, { nextHeader, payload: bytes.slice(start, start + payloadLength) }),
          at,
        );
      },
      open(at: number, length: number, highSequence: number): number {
        const opened = transform.open(bytes.slice(at, at + length), highSequence);
        if (typeof opened === "string") return opened === "bad-icv" ? BAD_ICV : BAD_LENGTH;
        bytes.set(opened.payload, at + format.headerBytes);
        return opened.payload.length << 8 | opened.nextHeader;
      },
      free(): void {},
    };
  };
}
