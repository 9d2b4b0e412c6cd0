import assert from "node:assert/strict";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { u16 } from "../../shared/wire/bytes.ts";
import { hipChecksum } from "../../shared/wire/checksum.ts";
import { buildPacket, headerOffsets } from "../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../shared/wire/parameters/base.ts";

Deno.test("the I1 of RFC 7401 Appendix C has its checksums over IPv6 and IPv4", () => {
  const examples = [["2001:db8::1", "2001:db8::2", 0x1a5e], ["192.0.2.1", "192.0.2.2", 0xf1ce]];
  for (const [source, destination, checksum] of examples as [IpAddress, IpAddress, number][]) {
    const header = { type: "I1", version: 2, sender: "2001:20::1" as Hit, receiver: "2001:20::2" as Hit } as const;
    const i1 = buildPacket(header, [DH_GROUP_LIST.of([3, 4, 8])]);
    assert.equal(hipChecksum(i1, source, destination), checksum);
    i1.set(u16(checksum), headerOffsets.checksum);
    assert.equal(hipChecksum(i1, source, destination), 0);
  }
});
