import assert from "node:assert/strict";
import fc from "fast-check";
import ipaddr from "ipaddr.js";
import { ipFromBytes, ipToBytes, parseIp } from "../../shared/net/ip.ts";

const group = fc.oneof(fc.constant(0), fc.constant(0xffff), fc.nat(0xffff), fc.nat(15));

Deno.test("IPv6 addresses are read and written as ipaddr.js does it", () => {
  const property = fc.property(fc.array(group, { minLength: 8, maxLength: 8 }), (groups) => {
    const address = new ipaddr.IPv6(groups);
    const plain = address.isIPv4MappedAddress() ? address.toIPv4Address() : address;
    const canonical = plain instanceof ipaddr.IPv6 ? plain.toRFC5952String() : plain.toString();
    assert.equal(ipFromBytes(Uint8Array.from(address.toByteArray())), canonical);
    for (const text of [canonical, address.toNormalizedString(), address.toFixedLengthString().toUpperCase()]) {
      assert.equal(parseIp(text), canonical);
    }
    assert.deepEqual([...ipToBytes(parseIp(canonical)!)], plain.toByteArray());
  });
  fc.assert(property, { seed: 1, numRuns: 20_000 });
});

Deno.test("only an address is taken for one", () => {
  const right = {
    "0.0.0.0": "0.0.0.0",
    "255.249.199.10": "255.249.199.10",
    "::ffff:192.0.2.1": "192.0.2.1",
    "::": "::",
  };
  for (const [text, address] of Object.entries(right)) assert.equal(parseIp(text), address);
  const wrong = [
    ...["", "1.2.3", "1.2.3.", "1.2.3.4.", "1.2.3.4.5", "1.2.3.256", "01.2.3.4", "0x1.2.3.4", "1.2.3.4\n", "1234"],
    ...["1:2:3:4:5:6:7", "1:2:3:4:5:6:7:", "1:2:3:4:5:6:7:8:9", "1::2::3", "12345::", "fe80::1%eth0", "::1]/", "::\t1"],
  ];
  for (const text of wrong) assert.equal(parseIp(text), undefined, text);
});
