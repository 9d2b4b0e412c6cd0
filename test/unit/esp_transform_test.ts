import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { bytesToHex, hexToBytes } from "@noble/ciphers/utils.js";
import { EspTransform } from "../../shared/esp/esp_transform.ts";
import { counting, knownInput, knownKeys, knownPacket } from "../../services/forwarder/linux/crypto/known_answers.ts";
import { type Dialect, dialects } from "../../shared/registry/dialects.ts";
import { espSuites } from "../../shared/registry/esp_suites.ts";
import { lookUp } from "../../shared/registry/registry.ts";

const implemented = Object.keys(espSuites).map(Number).filter((id) => lookUp(espSuites, id));
const { spi: SPI, sequence: SEQUENCE, content } = knownInput;

const transform = (suite: number, dialect?: Dialect) => new EspTransform(knownKeys(suite), dialect);

Deno.test("every ESP suite seals and opens the packet that OpenSSL computes", () => {
  for (const id of implemented) {
    const esp = transform(id);
    const iv = counting(0x80, esp.suite.ivBytes);
    const expected = bytesToHex(knownPacket(id));
    assert.equal(bytesToHex(esp.seal(SPI, SEQUENCE, content, iv)), expected, esp.suite.name);
    assert.deepEqual(esp.open(hexToBytes(expected), 2), content, esp.suite.name);
  }
});

Deno.test("AES-CBC gives the transport mode packet of RFC 3602, case 6", () => {
  const encryption = hexToBytes("90d382b410eeba7ad938c46cec1a82bf");
  const esp = new EspTransform({ suite: 8, encryption, authentication: new Uint8Array(32) });
  const payload = hexToBytes("0800b5e8a80a0500a69c083d0b660e00777777777777777777777777");
  const packet = esp.seal(0x4321, 8, { nextHeader: 1, payload }, hexToBytes("69d08df7d203329db093fc4924e5bd80"));
  assert.equal(
    bytesToHex(packet.subarray(0, -esp.icvBytes)),
    "000043210000000869d08df7d203329db093fc4924e5bd80" +
      "f51995881ec4e0c4488987ce742e8109689bb379d2d750c0d915dca346a89f75",
  );
});

Deno.test("ChaCha20-Poly1305 gives the packet of RFC 7634, Appendix A", () => {
  const keys = { suite: 65537, encryption: counting(0x80, 36), authentication: new Uint8Array() };
  const esp = new EspTransform(keys, { icvWithoutHighSequence: true });
  const headers = hexToBytes("45000054a6f200004001e778c6336405c000020508005b7a3a080000553bec1000073627");
  const payload = Uint8Array.of(...headers, ...counting(8, 48));
  const packet = bytesToHex(esp.seal(0x01020304, 5, { nextHeader: 4, payload }, counting(0x10, 8)));
  assert.match(packet, /^0102030400000005101112131415161724039428b97f417e.{160}76aaa8266b7fb0f7b11b369907e1ad43$/);
});

Deno.test("every ESP suite refuses a flipped bit, a cut packet and the wrong high sequence bits", () => {
  for (const id of implemented) {
    const esp = transform(id);
    const packet = esp.seal(SPI, SEQUENCE, content);
    assert.equal(esp.open(packet, 1), "bad-icv");
    for (let i = 0; i < packet.length; i++) {
      assert.equal(esp.open(packet.with(i, packet[i] ^ 1 << i % 8), 2), "bad-icv");
      assert.equal(typeof esp.open(packet.subarray(0, i), 2), "string");
    }
  }
});

Deno.test("every ESP suite carries payloads of any length, at any offset in a buffer", () => {
  for (const id of implemented) {
    const esp = transform(id);
    for (const length of [0, 1, 2, 3, 14, 15, 16, 30, 1401]) {
      const sent = { nextHeader: 6, payload: counting(3, length) };
      const packet = esp.seal(SPI, 1, sent);
      assert.equal(packet.length % 4, 0);
      assert.deepEqual(esp.open(Uint8Array.of(0, ...packet).subarray(1), 0), sent);
    }
  }
});

Deno.test("the IV of a combined mode does not repeat when the sequence number crosses 2^32", () => {
  assert.equal(bytesToHex(transform(13).seal(SPI, 2 ** 32 + 7, content).subarray(4, 16)), "000000070000000100000007");
});

Deno.test("an authentic packet whose padding is longer than its payload is refused", () => {
  const covered = hexToBytes("1234abcd000000010000ff06");
  const icv = createHmac("sha256", counting(0x40, 32)).update(covered).update(new Uint8Array(4)).digest();
  assert.equal(transform(7).open(Uint8Array.of(...covered, ...icv.subarray(0, 16)), 0), "bad-padding");
});

Deno.test("the dialects' ICVs leave out the high sequence bits, and cutehip's is not truncated", () => {
  for (const [id, dialect, hash, length] of [[1, "openhip", "sha1", 12], [9, "cutehip", "sha256", 32]] as const) {
    const esp = transform(id, dialects[dialect]);
    const packet = esp.seal(SPI, 1, content);
    const mac = createHmac(hash, counting(0x40, esp.suite.integrityKeyBytes)).update(packet.subarray(0, -length));
    assert.equal(bytesToHex(packet.subarray(-length)), mac.digest("hex").slice(0, 2 * length));
    assert.deepEqual(esp.open(packet, 0), content);
    assert.equal(transform(id).open(packet, 0), "bad-icv");
  }
});

Deno.test("an ESP transform refuses unknown suites and keys of the wrong length", () => {
  const keys = { encryption: new Uint8Array(16), authentication: new Uint8Array() };
  assert.throws(() => new EspTransform({ suite: 3, ...keys }), /suite 3 is not implemented/);
  assert.throws(() => new EspTransform({ suite: 13, ...keys }), /needs keys of 20 and 0 bytes/);
});
