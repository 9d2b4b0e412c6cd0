import { concat, u16, u32 } from "../../shared/wire/bytes.ts";

const inOrder = (little: boolean, bytes: Uint8Array) => little ? bytes.toReversed() : bytes;
const padded = (bytes: Uint8Array) => concat(bytes, new Uint8Array(-bytes.length & 3));

export function writePcap(frames: Uint8Array[], { linkType = 1, little = true, magic = 0xa1b2c3d4 } = {}): Uint8Array {
  const words = (...values: number[]) => concat(...values.map((value) => inOrder(little, u32(value))));
  const header = concat(words(magic), inOrder(little, u16(2)), inOrder(little, u16(4)), words(0, 0, 65535, linkType));
  return concat(header, ...frames.flatMap((frame) => [words(7, 500_000, frame.length, frame.length), frame]));
}

/** One section, with an interface that counts milliseconds and a block of statistics before the packets. */
export function writePcapng(frames: Uint8Array[], { linkType = 1, little = true, simple = false } = {}): Uint8Array {
  const words = (...values: number[]) => concat(...values.map((value) => inOrder(little, u32(value))));
  const halves = (...values: number[]) => concat(...values.map((value) => inOrder(little, u16(value))));
  const block = (type: number, ...parts: Uint8Array[]) => {
    const body = padded(concat(...parts));
    return concat(words(type, body.length + 12), body, words(body.length + 12));
  };
  return concat(
    block(0x0a0d0d0a, words(0x1a2b3c4d), halves(1, 0), words(0xffffffff, 0xffffffff)),
    block(1, halves(linkType, 0), words(0), halves(9, 1), padded(Uint8Array.of(3)), halves(0, 0)),
    block(5, words(0, 0, 0)),
    ...frames.map((frame) =>
      simple ? block(3, words(frame.length), frame) : block(6, words(0, 0, 7500, frame.length, frame.length), frame)
    ),
  );
}
