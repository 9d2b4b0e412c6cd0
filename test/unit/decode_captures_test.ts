import assert from "node:assert/strict";
import { bytesToHex, createView } from "@noble/hashes/utils.js";
import type { Frame } from "../../cli/decode/capture_file.ts";
import type { Report } from "../../cli/decode/report.ts";
import { ipFromBytes } from "../../shared/net/ip.ts";
import { hipChecksum } from "../../shared/wire/checksum.ts";
import { Packet } from "../../shared/wire/packet.ts";
import { HIP_SIGNATURE, HIP_SIGNATURE_2, PUZZLE } from "../../shared/wire/parameters/base.ts";
import type { LocatorSet } from "../../shared/wire/parameters/locator_set.ts";
import { RVS_HMAC } from "../../shared/wire/parameters/rendezvous.ts";
import { capturePath, decoderFor, foreignCaptures, framesOf, lacksForeign, ownCaptures } from "../captures/captures.ts";

function decodeAll(name: string, decoder = decoderFor(name), frames = framesOf(name)): Report[] {
  return frames.flatMap((frame) => decoder.decode(frame));
}

function assertAllVerify(name: string) {
  const reports = decodeAll(name);
  assert.equal(reports.length, framesOf(name).length);
  for (const { frame, type, verified, checks } of reports) {
    assert.equal(verified, type === "I1" && !("rvs_hmac" in checks) ? null : true, `${name}, frame ${frame}`);
  }
}

/** The offsets of a packet that a MAC, a signature or an ICV covers, or that are one. */
function protectedOffsets(packet: Uint8Array, { type }: Report): number[] {
  const range = (from: number, to: number) => Array.from({ length: to - from }, (_, i) => from + i);
  if (type === "ESP") return range(0, packet.length);
  const hip = Packet.parse(packet);
  const last = hip.find(HIP_SIGNATURE) ?? hip.find(HIP_SIGNATURE_2) ?? hip.find(RVS_HMAC);
  if (!last) return [];
  const puzzle = hip.find(PUZZLE);
  const open = [
    4,
    5,
    ...puzzle ? [...range(24, 40), ...range(puzzle.offset + 6, puzzle.offset + 4 + puzzle.contents.length)] : [],
  ];
  return range(0, last.offset + 4 + last.contents.length).filter((offset) => !open.includes(offset));
}

/** Mends the HIP checksum, which would otherwise give every flip away. */
function flip(frame: Frame, report: Report, offset: number): Frame {
  const bytes = frame.bytes.slice();
  const packet = bytes.subarray(-report.length);
  packet[offset] ^= 1 << offset % 7;
  if ("checksum" in report.checks) {
    const [source, destination] = [26, 30].map((at) => ipFromBytes(bytes.subarray(at, at + 4)));
    createView(packet).setUint16(4, hipChecksum(packet.fill(0, 4, 6), source, destination));
  }
  return { ...frame, bytes };
}

function assertFlipsFail(name: string, stride: number) {
  const [frames, reports, decoder] = [framesOf(name), decodeAll(name), decoderFor(name)];
  for (const [i, frame] of frames.entries()) {
    const report = reports[i];
    const offsets = protectedOffsets(frame.bytes.subarray(-report.length), report);
    for (const offset of offsets.filter((_, n) => (n + i) % stride === 0)) {
      const where = `${name}, frame ${frame.number} (${report.type}), byte ${offset}`;
      assert.equal(decoder.decode(flip(frame, report, offset))[0].verified, false, where);
    }
    assert.equal(decoder.decode(frame)[0].verified, report.verified, `${name}, intact frame ${frame.number}`);
  }
}

/** One byte in 61 of each packet; FLIP_STRIDE=1 tries them all. */
const stride = Number(Deno.env.get("FLIP_STRIDE") ?? 61);

Deno.test("every packet of the RFC 7401 captures verifies", () => ownCaptures.forEach(assertAllVerify));

Deno.test("every packet of the OpenHIP and cutehip captures verifies in its dialect", { ignore: lacksForeign }, () => {
  foreignCaptures.forEach(assertAllVerify);
});

Deno.test("KEYMAT and the HIP and ESP keys match those that the RFC 7401 captures' host derived", () => {
  for (const name of ownCaptures) {
    const expected = JSON.parse(Deno.readTextFileSync(capturePath(name, "json")));
    const decoder = decoderFor(name);
    decodeAll(name, decoder);
    const [exchange] = decoder.hip.exchanges.between(expected.initiator_hit, expected.responder_hit);
    for (const role of ["initiator", "responder"] as const) {
      const { encryption, integrity } = exchange.hipKeys(exchange[role]);
      const keys = { encryption: bytesToHex(encryption.key), integrity: bytesToHex(integrity.key) };
      assert.deepEqual(keys, expected[`${role}_hip_keys`]);
    }
    assert.equal(expected.key_epochs.length, 3);
    for (const [i, epoch] of expected.key_epochs.entries()) {
      assert.equal(bytesToHex(exchange.keymat([0, 0, 1][i]).bytes(epoch.keymat.length / 2)), epoch.keymat);
      for (const { spi, ...keys } of [epoch.initiator_to_responder, epoch.responder_to_initiator]) {
        const { suite, encryption, authentication } = decoder.esp.keys(parseInt(spi, 16))!;
        assert.equal(suite, epoch.esp_suite);
        assert.deepEqual({ encryption: bytesToHex(encryption), authentication: bytesToHex(authentication) }, keys);
      }
    }
  }
});

Deno.test("a flipped bit in a protected part of the RFC 7401 captures fails that packet", () => {
  for (const name of ownCaptures) assertFlipsFail(name, stride);
});

Deno.test("a flipped bit in a protected part of the other captures fails that packet", { ignore: lacksForeign }, () => {
  for (const name of foreignCaptures) assertFlipsFail(name, stride);
});

Deno.test("a damaged packet puts no blame on the packets after it", () => {
  const [name] = ownCaptures;
  const [frames, reports] = [framesOf(name), decodeAll(name)];
  for (const [i, offset] of [[1, 300], [2, 55], [2, 100], [3, 55], [4, 30], [6, 47], [11, 200], [12, 55]]) {
    const failed = decodeAll(name, decoderFor(name), frames.with(i, flip(frames[i], reports[i], offset)))
      .filter(({ verified }) => verified === false);
    assert.deepEqual(failed.map(({ frame }) => frame), [i + 1]);
  }
});

Deno.test("without secrets, signatures are still checked and nothing else is called false", () => {
  for (const report of decodeAll(ownCaptures[0], decoderFor(ownCaptures[0], ""))) {
    assert.equal(report.verified, report.type === "R1" ? true : null);
    if (report.type === "R2") assert.equal(report.checks.signature, true);
  }
});

Deno.test("a key log that ends before a Diffie-Hellman rekey leaves the later ESP unchecked", () => {
  const [name] = ownCaptures;
  const [first] = Deno.readTextFileSync(capturePath(name, "keys")).split("\n");
  const esp = decodeAll(name, decoderFor(name, first)).filter(({ type }) => type === "ESP");
  assert.deepEqual(esp.map(({ verified }) => verified), [true, true, true, true, null, null, null, null]);
});

Deno.test("secrets are found in a key log that is joined from several, in any order", () => {
  const [name] = ownCaptures;
  const lines = Deno.readTextFileSync(capturePath(name, "keys")).trim().split("\n");
  const keys = ["# both hosts", lines[0].replace(/\w+$/, "00ff"), ...lines.toReversed(), ...lines].join("\r\n");
  assert.ok(decodeAll(name, decoderFor(name, keys)).slice(1).every(({ verified }) => verified));
});

Deno.test("a wrong secret fails the I2 and verifies no ESP", () => {
  const [name] = ownCaptures;
  const keys = Deno.readTextFileSync(capturePath(name, "keys")).replace(/..$/gm, "00");
  const reports = decodeAll(name, decoderFor(name, keys));
  assert.equal(reports[2].checks.mac, false);
  assert.deepEqual(reports.filter(({ verified }) => verified).map(({ type }) => type), ["R1"]);
});

function readdresses(name: string) {
  return decodeAll(name).flatMap(({ parameters = [], verified }) =>
    parameters.filter((p) => verified && p.name === "LOCATOR_SET")
      .flatMap(({ value }) => (value as LocatorSet).locators.map(({ address }) => address))
  );
}

Deno.test("the readdress in both RFC 7401 captures is understood", () => {
  for (const name of ownCaptures) assert.deepEqual(readdresses(name), ["198.18.1.3"]);
});

Deno.test("OpenHIP's readdress is understood", { ignore: lacksForeign }, () => {
  assert.deepEqual(readdresses("openhip-rsa"), ["192.0.2.11"]);
});

Deno.test("the RVS_HMAC of the I1 that OpenHIP's server relays verifies", { ignore: lacksForeign }, () => {
  assert.deepEqual(decodeAll("openhip-rvs")[7].checks, { checksum: true, rvs_hmac: true });
});

Deno.test("OpenHIP's and cutehip's packets fail without their dialects", { ignore: lacksForeign }, () => {
  for (const name of ["openhip-rsa", "cutehip-rsa"]) {
    const reports = decodeAll(name, decoderFor(ownCaptures[0], Deno.readTextFileSync(capturePath(name, "keys"))));
    assert.equal(reports[2].checks.puzzle, false);
    assert.ok(!reports.some(({ type, verified }) => type === "ESP" && verified));
  }
});
