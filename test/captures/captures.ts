// The captures here are of a minimal HIPv2 host that shares no code with hipnet. Each has its Diffie-Hellman secrets
// (.keys) and what that host derived from them (.json). Those of OpenHIP and cutehip lie beside the project, if at all.
import { existsSync } from "node:fs";
import { type Frame, readFrames } from "../../cli/decode/capture_file.ts";
import { Decoder } from "../../cli/decode/decoder.ts";
import { KeyLog } from "../../cli/decode/key_log.ts";
import { type DialectName, dialects } from "../../shared/registry/dialects.ts";

export const ownCaptures = ["rfc7401-rsa-modp1536-cbc-ip", "rfc7401-ecdsa-p256-gcm-udp"];
export const foreignCaptures = [
  "openhip-rsa",
  "openhip-dsa",
  "openhip-udp",
  "openhip-rvs",
  "cutehip-rsa",
  "cutehip-ecdsa",
];

export const foreignDirectory = `${import.meta.dirname}/../../../shared/captures`;
export const lacksForeign = !existsSync(foreignDirectory);

export function capturePath(name: string, extension: string): string {
  return `${ownCaptures.includes(name) ? import.meta.dirname : foreignDirectory}/${name}.${extension}`;
}

export function* framesIn(file: Uint8Array): Generator<Frame> {
  let at = 0;
  yield* readFrames((length) => file.subarray(at, at += length));
}

export function framesOf(name: string): Frame[] {
  return [...framesIn(Deno.readFileSync(capturePath(name, "pcap")))];
}

export function decoderFor(name: string, keys = Deno.readTextFileSync(capturePath(name, "keys"))): Decoder {
  const dialect = ownCaptures.includes(name) ? "rfc" : name.split("-")[0] as DialectName;
  return new Decoder(new KeyLog(keys), dialects[dialect]);
}
