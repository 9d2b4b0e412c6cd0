import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createPrivateKey } from "node:crypto";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import { hitOf } from "../../shared/crypto/orchid.ts";
import { claims, hipRecordLine, hitOfRecord, parseHipRecord } from "../../shared/dns/hip_record.ts";
import { frame, unframe } from "../../shared/dns/stream.ts";
import { hitToBytes } from "../../shared/net/hit.ts";
import { hipData } from "../sim/rig/dns.ts";

Deno.test("the zone-file line of each key type reads back as the same HIT and servers", () => {
  for (const [type, number] of [["dsa", "1"], ["rsa", "2"], ["ecdsa-p256", "3"], ["ecdsa-p384", "3"]] as const) {
    const identity = generateHostKey(type).identity(2);
    const line = hipRecordLine("Bob.example.net", identity, ["b.example.net.", "a.example.net"]);
    const [owner, klass, kind, algorithm, hit, key, ...servers] = line.split(" ");
    assert.deepEqual([owner, klass, kind, algorithm], ["bob.example.net.", "IN", "HIP", number]);
    const record = parseHipRecord(hipData(algorithm, hit, key, ...servers))!;
    assert.equal(hitOfRecord(record, [2, 1]), identity.hit);
    assert.ok(claims(record, identity.hit));
    assert.deepEqual(record.servers, ["b.example.net", "a.example.net"]);
  }
});

Deno.test("an ECDSA key is published as X and Y alone, and a host that hashes a leading 04 keeps its HIT", () => {
  const key = generateHostKey("ecdsa-p256");
  const { x, y } = createPrivateKey({ key: Buffer.from(key.pkcs8()), format: "der", type: "pkcs8" }).export({
    format: "jwk",
  });
  const point = Buffer.concat([Buffer.from(x!, "base64url"), Buffer.from(y!, "base64url")]);
  assert.equal(hipRecordLine("bob", key.identity(2), []).split(" ")[5], point.toString("base64"));
  const hit = hitOf(2, 7, Buffer.concat([Buffer.of(0, 1, 4), point]))!;
  const record = parseHipRecord(hipData(3, Buffer.from(hitToBytes(hit)).toString("hex"), point.toString("base64")))!;
  assert.equal(hitOfRecord(record, [2]), hit);
});

Deno.test("the example of RFC 8005 §7 is read, and its HIT field is not believed", () => {
  const key =
    "AwEAAbdxyhNuSutc5EMzxTs9LBPCIkOFH8cIvM4p9+LrV4e19WzK00+CI6zBCQTdtWsuxKbWIy87UOoJTwkUs7lBu+Upr1gsNrut79ry" +
    "ra+bSRGQb1slImA8YVJyuIDsj7kwzG7jnERNqnWxZ48AWkskmdHaVDP4BcelrTI3rMXdXF5D";
  const data = hipData(2, "200100107B1A74DF365639CC39F1D578", key, "rvs1.example.com.", "rvs2.example.com.");
  const record = parseHipRecord(data)!;
  assert.deepEqual(record.servers, ["rvs1.example.com", "rvs2.example.com"]);
  const hit = hitOfRecord(record, [2, 1])!;
  assert.equal(hit, hitOf(2, 5, Buffer.from(key, "base64")));
  assert.ok(!claims(record, hit));
});

Deno.test("a line is refused for a key that the record cannot hold, and for a name that would break the zone", () => {
  assert.throws(
    () => hipRecordLine("bob", generateHostKey("ecdsa-low").identity(2), []),
    /cannot hold an ecdsa-low key/,
  );
  const identity = generateHostKey("ecdsa-p256").identity(2);
  for (const name of ["", "a b", "a;b", "a\n@ A 192.0.2.1", "a..b", "192.0.2.1", "x".repeat(64)]) {
    assert.throws(() => hipRecordLine(name, identity, []), /is not a domain name/, name);
    assert.throws(() => hipRecordLine("bob", identity, [name]), /is not a domain name/, name);
  }
});

Deno.test("DNS messages are found in a TCP stream however it is cut", () => {
  const messages = [[1, 2, 3], [], Array(300).fill(9)];
  const stream = Buffer.concat(messages.map((message) => frame(Uint8Array.from(message))));
  for (const size of [1, 2, 7, stream.length]) {
    const found: number[][] = [];
    const feed = unframe((message) => found.push([...message]));
    for (let at = 0; at < stream.length; at += size) feed(stream.subarray(at, at + size));
    assert.deepEqual(found, messages);
  }
});
