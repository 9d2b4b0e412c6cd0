import assert from "node:assert/strict";
import { advertisedPrefixes } from "../../../services/forwarder/packet/router_advertisement.ts";
import { readAddressResponse, readPortResponse } from "../../../services/mobility/host/port_mapping/nat_pmp.ts";
import { readMapResponse } from "../../../services/mobility/host/port_mapping/pcp.ts";
import { readSearchResponse } from "../../../services/mobility/host/port_mapping/ssdp.ts";
import { readDescription, readSoapResponse } from "../../../services/mobility/host/port_mapping/upnp_messages.ts";
import { prefixesAdvertised } from "../../../shared/bus/contract/edge.ts";
import { prefixesIn } from "../../../shared/nat64/dns64.ts";
import { ipToBytes } from "../../../shared/net/ip.ts";
import { Endpoint } from "../../../shared/net/path.ts";
import { concat, u16, u32, u8 } from "../../../shared/wire/bytes.ts";
import { ip } from "../../sim/rig/datagram.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const GATEWAY = ip("192.168.1.1");

/** A gateway's refusal is a plain Error with a reason. Any other exception is a fault. */
function unlessRefused<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (!/^(refused with|not supported|it names a URL|its answer is not XML)/.test((error as Error).message)) {
      throw error;
    }
  }
}

export const nat64Prefixes: Target = {
  sessionLength: 5000,
  start(random) {
    const option = (code: number) => concat(u8(38, 2), u16(600 | code, 0x2001, 0xdb8), random.bytes(8));
    const seeds = [
      concat(u8(134), new Uint8Array(15), u8(1, 1), random.bytes(6), option(0), option(5)),
      concat(...["64:ff9b::c000:aa", "2001:db8:c000:ab::", "2001:db8:1:c000:0:aa00::"].map((a) => ipToBytes(ip(a)))),
    ];
    return {
      next: () => mutate(random, seeds),
      feed(input) {
        const records = [0, 16, 32].map((at) => input.subarray(at, at + 16));
        const prefixes = [
          ...advertisedPrefixes(input),
          ...prefixesIn(records).map((prefix) => ({ prefix, lifetime: 1 })),
        ];
        for (const each of prefixes) prefixesAdvertised.body.parse({ ifindex: 1, prefixes: [each] });
        return prefixes.length > 0;
      },
    };
  },
};

export const portMapping: Target = {
  sessionLength: 5000,
  start(random) {
    const nonce = random.bytes(12);
    const seeds = [
      concat(u8(2, 0x81, 0, 0), u32(600, 1, 0, 0, 0), nonce, u8(17, 0, 0, 0), u16(10500, 4500), random.bytes(16)),
      concat(u8(0, 128, 0, 0), u32(1), random.bytes(4)),
      concat(u8(0, 129, 0, 0), u32(1), u16(10500, 4500), u32(600)),
    ];
    return {
      next: () => mutate(random, seeds),
      feed(input) {
        const lease = unlessRefused(() => readMapResponse(input, nonce, 10500));
        if (lease) Endpoint.parse(lease.outer);
        return Boolean(lease ?? unlessRefused(() => readAddressResponse(input) ?? readPortResponse(input, 10500)));
      },
    };
  },
};

export const upnp: Target = {
  sessionLength: 1000,
  start(random) {
    const location = new URL(`http://${GATEWAY}:5000/root.xml`);
    const seeds = [
      `HTTP/1.1 200 OK\r\nST: upnp:rootdevice\r\nLOCATION: ${location}\r\n\r\n`,
      `<root><URLBase>${location}</URLBase><service><serviceType>urn:schemas-upnp-org:service:WANIPConnection:2` +
      `</serviceType><controlURL>//${GATEWAY}/control</controlURL></service></root>`,
      '<s:Fault xmlns:s="urn:s"><UPnPError><errorCode>718</errorCode></UPnPError></s:Fault>',
    ].map((text) => new TextEncoder().encode(text));
    return {
      next: () => mutate(random, seeds),
      feed(input) {
        const text = new TextDecoder().decode(input);
        const urls = [
          unlessRefused(() => readSearchResponse(input, GATEWAY)) ?? [],
          unlessRefused(() => readDescription(text, location))?.map(({ control }) => control) ?? [],
        ].flat();
        for (const url of urls) assert.equal(`${url.protocol}${url.hostname}`, `http:${GATEWAY}`);
        unlessRefused(() => readSoapResponse(500, text));
        return urls.length > 0;
      },
    };
  },
};
