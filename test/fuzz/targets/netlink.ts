import assert from "node:assert/strict";
import { decodeAddress, decodeLink, decodeRoute } from "../../../services/mobility/host/netlink_messages.ts";
import { attribute, decodeMessages, encodeMessage, nested, Rtm } from "../../../shared/linux/netlink.ts";
import { parseIp } from "../../../shared/net/ip.ts";
import { concat, u8 } from "../../../shared/wire/bytes.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const message = (type: number, ...parts: Uint8Array[]) =>
  encodeMessage({ type, flags: 0, sequence: 1, payload: concat(...parts) });

export const netlink: Target = {
  sessionLength: 5000,
  start(random) {
    const messages = [
      message(
        Rtm.NEWLINK,
        random.bytes(16),
        attribute(3, "eth0"),
        nested(18, attribute(1, "veth")),
        attribute(4, 1500),
      ),
      message(
        Rtm.NEWLINK,
        random.bytes(16),
        attribute(3, "vx0"),
        nested(18, attribute(1, "vxlan"), nested(2, attribute(3, 2), attribute(16, random.bytes(16)))),
      ),
      message(Rtm.NEWADDR, u8(2, 24, 0, 0, 2, 0, 0, 0), attribute(2, u8(192, 0, 2, 1)), attribute(6, random.bytes(16))),
      message(Rtm.NEWADDR, u8(10, 64, 0x40, 0, 2, 0, 0, 0), attribute(1, random.bytes(16))),
      message(Rtm.NEWROUTE, u8(2, 0, 0, 0, 254, 3, 0, 1, 0, 0, 0, 0), attribute(4, 2), attribute(6, 100)),
    ];
    const seeds = [...messages, concat(...messages)];
    return {
      next: () => mutate(random, seeds),
      feed: (datagram) =>
        decodeMessages(datagram).filter(({ payload }) => {
          const [link, address, route] = [decodeLink(payload), decodeAddress(payload), decodeRoute(payload)];
          if (address) assert.equal(parseIp(address.address), address.address);
          return link ?? address ?? route;
        }).length > 0,
    };
  },
};
