import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { offersOf, reservedTable } from "../../../services/forwarder/control/offers.ts";
import { prefixTable } from "../../../services/forwarder/memory/prefix_table.ts";
import { ipv4Word } from "../../../services/forwarder/memory/words.ts";
import { ipFromBytes } from "../../../shared/net/ip.ts";
import { checksumOf, ICMP, ICMPV6, LOCAL, packet, PEER, PlaneRig, TCP, UDP } from "./rig.ts";

/** A host in the subnets that this side offers, and one in those behind the peer. */
export const NEAR = { 4: "192.168.1.5", 6: "fd00:1::5" };
export const FAR = { 4: "192.168.2.5", 6: "fd00:2::5" };
export const MEMBERS = { local: "10.77.0.1", peer: "10.77.0.2", third: "10.77.0.3" };
export const HIDDEN_LSI = "0.0.0.0";

/** A data plane between two sites, whose hosts are also in one network. */
export function routedRig(changes = {}) {
  const rig = new PlaneRig({ grants: "offers", ...changes });
  const network = { ipv4: "10.77.0.0/16", member: { hit: LOCAL, ipv4: MEMBERS.local } };
  rig.obey({ kind: "reserved", reserved: reservedTable(["198.19.0.0/16"], [network]) });
  rig.obey({ kind: "offers", offers: offersOf(["192.168.1.0/24", "fd00:1::/64"], []) });
  rig.obey({
    kind: "members",
    entries: [{ address: ipv4Word(MEMBERS.peer), hit: PEER }, { address: ipv4Word(MEMBERS.third), hit: "2001:22::3" }],
  });
  rig.obey({
    kind: "routes",
    routes: prefixTable([["192.168.2.0/24", 0], ["fd00:2::/64", 0]]),
    gateways: [{ all: [PEER], chosen: { local: LOCAL, peer: PEER }, isExit: false }],
  });
  return rig;
}

/** Sets a 16-bit word of an IP header, and keeps IPv4's checksum right. */
export function withWord(ip, at, value) {
  const copy = Buffer.from(ip);
  copy.writeUint16BE(value, at);
  if (ip[0] >> 4 === 4) {
    const header = copy.fill(0, 10, 12).subarray(0, (ip[0] & 15) * 4);
    copy.writeUint16BE(checksumOf(HIDDEN_LSI, HIDDEN_LSI, ICMP, header), 10);
  }
  return copy;
}

export const withClass = (ip, value) => withWord(ip, 0, ip[0] >> 4 === 4 ? 0x4500 | value : 0x6000 | value << 4);

/** A whole packet with the right checksums. In IPv4 it has DF. */
export function ip(source, target, protocol, payload) {
  const body = Buffer.from(payload);
  const field = { [TCP]: 16, [UDP]: 6, [ICMP]: 2, [ICMPV6]: 2 }[protocol];
  if (field) body.writeUint16BE(checksumOf(source, target, protocol, body.fill(0, field, field + 2)), field);
  const whole = packet(protocol, body, source, target);
  return source.includes(":") ? whole : withWord(whole, 6, 0x4000);
}

/** Takes a packet apart, and checks its lengths and checksums. */
export function parsed(whole) {
  const isIpv4 = whole[0] >> 4 === 4;
  const [at, size, protocol] = isIpv4 ? [12, 4, whole[9]] : [8, 16, whole[6]];
  const [source, target] = [at, at + size].map((from) => ipFromBytes(whole.subarray(from, from + size)));
  const payload = whole.subarray(at + 2 * size);
  assert.equal(whole.readUint16BE(isIpv4 ? 2 : 4), isIpv4 ? whole.length : payload.length);
  if (isIpv4) assert.equal(checksumOf(source, target, ICMP, whole.subarray(0, 20)), 0);
  assert.equal(checksumOf(source, target, protocol, payload), 0);
  return { source, target, protocol, payload, trafficClass: whole.readUint16BE(0) >> (isIpv4 ? 0 : 4) & 0xff };
}

/** Says whether these packets, sent as IP in IP in one batch, gave the TUN device anything. */
export const tunnelled = (rig, ...packets) => rig.fromPeer(packets[0][0] >> 4 === 4 ? 4 : 41, ...packets);
