import { generateDhKey } from "../../../services/signaling/core/diffie_hellman.ts";
import { Replica } from "../../../services/signaling/core/replica.ts";
import type { Terms } from "../../../services/signaling/core/terms.ts";
import type { Arrival, Way } from "../../../services/signaling/core/way.ts";
import { PeerLink } from "../../../services/signaling/session/peer_link.ts";
import { SaPairs } from "../../../services/signaling/session/sa_pairs.ts";
import { SessionKeys } from "../../../services/signaling/session/session_keys.ts";
import { UpdateChannel } from "../../../services/signaling/session/update_channel.ts";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { Settings } from "../../../shared/config/settings.ts";
import { generateHostKey } from "../../../shared/crypto/identity.ts";
import type { Path } from "../../../shared/net/path.ts";
import { Counters } from "../../../shared/runtime/counters.ts";
import { Packet } from "../../../shared/wire/packet.ts";
import { Parameters, type Tlv } from "../../../shared/wire/tlv.ts";
import { Random } from "../../sim/rig/random.ts";
import { VirtualClock } from "../../sim/rig/virtual_clock.ts";

export const pathTo = (address: string) => ({ remote: { address, port: 10500 } }) as Path;
export const EXCHANGE_PATH = pathTo("192.0.2.1");
export const arrival: Arrival = { carrier: "clear", path: EXCHANGE_PATH, relayed: false };
export const parameters = (...tlvs: readonly Tlv[]) => new Parameters(tlvs as never);

/** An owner for a part. It has the given properties, and notes in `calls` the name of any other method that is called. */
export function recordingOwner(properties: object = {}) {
  const calls: string[] = [];
  const owner = new Proxy(properties, {
    get: (own, name) => Reflect.get(own, name) ?? (() => calls.push(String(name))),
  });
  return { owner: owner as never, calls };
}

/**
 * The lowest parts of both ends of a session, as a base exchange would have left them. No node, bus or network is
 * behind them: what a part sends is only recorded, and a test carries it to the other end by hand.
 */
export function sessionEnds({ settings = {}, terms = {} }: { settings?: object; terms?: Partial<Terms> } = {}) {
  const [clock, random] = [new VirtualClock(), new Random(1).bytes];
  const hostKeys = [0, 1].map(() => generateHostKey("ecdsa-p256", random));
  const dhKeys = [0, 1].map(() => generateDhKey(7, random));
  const [i, j] = [random(48), random(48)];

  const [initiator, responder] = [0, 1].map((n) => {
    const messages: { message: unknown; body: never }[] = [];
    const nothing = () => {};
    const context = {
      clock,
      random,
      settings: Settings.parse(settings),
      counters: new Counters(),
      log: { debug: nothing, info: nothing, warn: nothing, error: nothing },
      bus: { on: nothing, send: (message: unknown, body: never) => messages.push({ message, body }) },
    };
    const identities = [{ name: "default", anonymous: false, key: hostKeys[n] }];
    const replica = new Replica(context as never, { identities });
    const [[local], peerIdentity] = [replica.identities.all, hostKeys[1 - n].identity(2)];
    const ends = { local, peer: peerIdentity.hit, name: "peer", servers: [] as Path[] };
    const agreed: Terms = {
      dh: dhKeys[1 - n],
      cipher: 2,
      espSuite: 13,
      signalingMode: "default",
      peerTcpPort: 0,
      ...terms,
    };
    const [dhSlot, kij] = [{ group: 7, key: dhKeys[n] }, dhKeys[n].agree(agreed.dh.value)!];
    const agreement = { initiator: n === 0, hash: local.hash, i, j, dh: dhSlot, kij, terms: agreed };
    const keys = new SessionKeys({ replica, ...ends }, agreement);
    const link = new PeerLink(replica, ends, { keys, terms: agreed, peerIdentity, ...arrival });

    const { owner, calls } = recordingOwner();
    let spi = 1000 * (n + 1);
    const pairs = new SaPairs(link, { newSpi: () => spi++, retire: nothing });
    pairs.proposeFirst();
    pairs.acceptFirst({ keymatIndex: 0, oldSpi: 0, newSpi: 1000 * (2 - n) });
    const bodiesOf = (kind: unknown) => messages.filter(({ message }) => message === kind).map(({ body }) => body);
    const sent = () =>
      bodiesOf(sendPacket).map((body: Way & { packet: Uint8Array }) => ({
        ...body,
        packet: Packet.parse(body.packet),
      }));
    return { link, ends, dhSlot, pairs, updates: new UpdateChannel(link, owner), doubts: calls, bodiesOf, sent };
  });
  return { clock, initiator, responder };
}
