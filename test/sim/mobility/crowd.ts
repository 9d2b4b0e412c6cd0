import { probeAnswered, sendProbe } from "../../../shared/bus/contract/forwarder.ts";
import { associationChanged } from "../../../shared/bus/contract/signaling.ts";
import { parseHit } from "../../../shared/net/hit.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ip } from "../rig/datagram.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { sessionOn } from "./views.ts";

/** A host without signaling or a forwarder, whose mobility has just been told of many peers that answer every probe. */
export function hostWithPeers(count: number) {
  const net = new Network();
  const node = new Node(net, "hub", { addresses: ["192.0.2.1"], services: { signaling: null, forwarder: null } });
  const keys = Array.from({ length: count }, (_, i) => ({ local: node.hit, peer: parseHit(`2001:22::${i + 1}`)! }));
  node.bus.watch(sendProbe, (probe) => void net.clock.after(10, () => node.bus.send(probeAnswered, probe)));
  net.runFor(seconds(1));
  for (const [i, key] of keys.entries()) {
    const path = { remote: { address: ip(`10.0.${i >> 8}.${i & 0xff}`), port: 10500 }, local: node.address };
    node.bus.send(associationChanged, { ...key, state: "ESTABLISHED", session: sessionOn(path, "first") });
  }
  return { net, node, keys };
}
