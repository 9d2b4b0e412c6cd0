import { Buffer } from "node:buffer";

const PREFIX_LENGTH = 2;

/** A message as it travels on TCP (RFC 1035 §4.2.2). */
export function frame(message: Uint8Array): Uint8Array {
  return Buffer.concat([Uint8Array.of(message.length >> 8, message.length & 0xff), message]);
}

/** Takes a TCP connection's bytes in any segmentation, and passes on each whole message. */
export function unframe(receive: (message: Uint8Array) => void): (chunk: Uint8Array) => void {
  let pending = Buffer.alloc(0);
  return (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= PREFIX_LENGTH) {
      const end = PREFIX_LENGTH + pending.readUInt16BE(0);
      if (pending.length < end) return;
      const message = pending.subarray(PREFIX_LENGTH, end);
      pending = pending.subarray(end);
      receive(message);
    }
  };
}
