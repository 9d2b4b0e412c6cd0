import assert from "node:assert/strict";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ip } from "../rig/datagram.ts";
import { connected } from "../rig/stories.ts";
import { claim, locatorsOf } from "../mobility/views.ts";

/** Bob announces an address on the TCP connection, and for a moment his ESP bears that address as its source. */
function announcedOverTcp(address: string) {
  const settings = { signaling_modes: ["esp-tcp" as const] };
  const { net, alice, bob } = connected({
    alice: { settings },
    bob: { settings, addresses: ["198.51.100.1", "198.51.100.2"], services: { mobility: null } },
  });
  let isFirst = true;
  bob.bus.watch(sendPacket, ({ packet, carrier }) => {
    if (carrier !== "esp" || !isFirst) return;
    isFirst = false;
    net.alter({ from: bob, kind: "ESP", times: 2 }, (datagram) => void (datagram.source = ip(address)));
    bob.bus.send(sendPacket, { packet, carrier: "tcp" });
    return false;
  });
  claim(bob, alice, [{ address: bob.address }, { address, preferred: true }]);
  net.runFor(seconds(10));
  return locatorsOf(alice, bob)[address];
}

Deno.test("esp-tcp: an address without a host stays unverified, although TCP resends to the verified one", () => {
  assert.equal(announcedOverTcp("203.0.113.66"), "UNVERIFIED");
  assert.equal(announcedOverTcp("198.51.100.2"), "ACTIVE");
});
