import { miss, packetReceived, sendPacket } from "../../shared/bus/contract/forwarder.ts";
import { announce } from "../../shared/bus/contract/mobility.ts";
import { locate, located } from "../../shared/bus/contract/resolver.ts";
import { associationChanged } from "../../shared/bus/contract/signaling.ts";
import { DEFAULT_IDENTITY, Settings } from "../../shared/config/settings.ts";
import { encapsulate, generateKemKey } from "../../shared/crypto/hybrid.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { HIP_UDP_PORT, type Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import type { Counters } from "../../shared/runtime/counters.ts";
import { RehearsalContext } from "../../shared/runtime/rehearsal_context.ts";
import { Signaling } from "./signaling.ts";

/** After so many rounds, ML-KEM takes about half the time of its second one. */
const KEM_ROUNDS = 20;

const address = "192.0.2.1" as IpAddress;
const path: Path = { remote: { address, port: HIP_UDP_PORT }, local: address, ifindex: 1 };

/** Starts a replica with a throw-away key, and plays its forwarder, resolver and mobility. Returns its HIT. */
function startReplica(context: Context, partner: Context): Hit {
  const { bus } = context;
  const key = generateHostKey("ecdsa-p256", context.random);
  const { hit } = key.identity(2);
  let hasMoved = false;
  bus.on(sendPacket, ({ packet, carrier }) => partner.bus.send(packetReceived, { sender: hit, packet, carrier, path }));
  bus.on(locate, ({ peer }) => bus.send(located, { peer, addresses: [{ address }], servers: [], complete: true }));
  bus.on(associationChanged, ({ local, peer, session }) => {
    if (!session?.initiator || hasMoved) return;
    hasMoved = true;
    const locators = [{ address, traffic: "both", preferred: true, lifetime: 1, pair: 0 } as const];
    bus.send(announce, { local, peer, exchange: session.exchange, locators, paths: [path] });
  });
  new Signaling(context, { identities: [{ name: DEFAULT_IDENTITY, anonymous: false, key }] });
  return hit;
}

/**
 * Runs a base exchange and a readdress between two replicas in memory. Cold, the first real exchange spends most of
 * its time compiling code and schemas and building the curve's tables; docs/performance.md has the figures under
 * "Tuning". Returns the counters of both.
 */
export function warmUp(random: Context["random"]): Counters[] {
  for (let round = 0; round < KEM_ROUNDS; round++) {
    const key = generateKemKey(random);
    key.decapsulate(encapsulate(key.publicKey, random)!.ciphertext);
  }
  const initiator = new RehearsalContext(Settings.parse({ access: { allow: ["any"] } }), random);
  const responder = new RehearsalContext(initiator.settings, random, initiator.queue);
  initiator.bus.send(miss, { local: startReplica(initiator, responder), peer: startReplica(responder, initiator) });
  initiator.settle();
  return [initiator.counters, responder.counters];
}
