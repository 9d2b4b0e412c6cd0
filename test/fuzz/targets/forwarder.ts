// The real forwarder with its offloads on and libcrypto under watch, fed from the TUN device and from the network.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Forwarder } from "../../../services/forwarder/control/forwarder.ts";
import { NativeArena } from "../../../services/forwarder/linux/native_arena.ts";
import { splitIpPacket } from "../../../services/forwarder/packet/build.ts";
import { VNET_HEADER_BYTES } from "../../../services/forwarder/packet/headers.ts";
import { FRAME_BYTES, PLANE_ARENA_BYTES } from "../../../services/forwarder/memory/arena.ts";
import type { DataPlane } from "../../../services/forwarder/plane/data_plane.ts";
import { endsOf } from "../../../services/forwarder/memory/ends.ts";
import { flowMemory } from "../../../services/forwarder/memory/flow_table.ts";
import { setLsis } from "../../../shared/bus/contract/resolver.ts";
import { EspTransform } from "../../../shared/esp/esp_transform.ts";
import { DEVICE_DNS_ADDRESS } from "../../../shared/net/device_dns.ts";
import { ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import { covers, hostPrefix } from "../../../shared/net/prefix.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { concat, u16, u32, u8 } from "../../../shared/wire/bytes.ts";
import { install, introduce, makeSa, ONLY_FORWARDER, pathTo } from "../../sim/rig/bare_forwarders.ts";
import { ip } from "../../sim/rig/datagram.ts";
import { gather, inlinePlane } from "../../sim/rig/inline_plane.ts";
import type { Node } from "../../sim/rig/node.ts";
import type { Random } from "../../sim/rig/random.ts";
import { twoHosts } from "../../sim/rig/stories.ts";
import { SimulatedTcp } from "../../sim/rig/tcp.ts";
import { checkedCiphers } from "../checked_libcrypto.ts";
import { innerPayloads, outerDatagrams, routedFrame, routedPackets, tunFrames } from "../forwarder_seeds.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

/** Lies around each input. It must be neither overwritten nor sent anywhere. */
const CANARY = Buffer.from("c0ffee5eed5afe11", "hex");
const GUARD = Buffer.alloc(128, CANARY);
const BATCH = 8;
const SLOT_BYTES = FRAME_BYTES + 2 * GUARD.length;
const lsis = { local: ip("198.19.0.1"), peer: ip("198.19.0.2") };
/** In the targets for IP in IP, Alice offers the first two and routes the others through Bob. */
const sites = { local: ["192.168.1.0/24", "fd00:1::/64"], peer: ["192.168.2.0/24", "fd00:2::/64"] };

/** Alice's forwarder, with an SA pair to Bob, who does not run. */
class Bench {
  readonly arena = new NativeArena(PLANE_ARENA_BYTES + BATCH * SLOT_BYTES + 65_536);
  readonly #ciphers = checkedCiphers(this.arena);
  readonly #slots = this.arena.allocate(BATCH * SLOT_BYTES);
  readonly #made: { free(): void }[] = [];
  readonly alice: Node;
  readonly bob: Node;
  readonly inbound;
  plane!: DataPlane;
  /** How many packets have been sealed, delivered or reported. */
  outputs = 0;
  #used = 0;

  constructor(readonly random: Random, suite: number, readonly routes = false) {
    const services = { ...ONLY_FORWARDER, forwarder: (context: Context) => this.#start(context) };
    const { alice, bob } = twoHosts({
      seed: random.uint32(),
      alice: { services },
      bob: { services: { ...services, forwarder: null } },
    });
    [this.alice, this.bob] = [alice, bob];
    alice.addPeer(bob, {
      ports: random.chance(0.3) ? ["tcp/22", "icmp"] : undefined,
      routes: routes ? sites.peer : [],
    });
    if (routes) alice.configure({ routing: { offer: sites.local } });
    introduce(alice);
    alice.bus.send(setLsis, { lsis: [{ hit: alice.hit, lsi: lsis.local }, { hit: bob.hit, lsi: lsis.peer }] });
    this.inbound = makeSa(alice, { suite });
    install(alice, bob, [this.inbound], [makeSa(alice, { suite })]);
  }

  get addresses() {
    const [local, peer] = [this.alice.hit, this.bob.hit].map(ipToBytes);
    return { hits: { local, peer }, lsis: { local: ipToBytes(lsis.local), peer: ipToBytes(lsis.peer) } };
  }

  /** Puts the input between two guards, lets `handle` work on it, and says whether anything came of it. */
  feed(input: Uint8Array, handle: (at: number, length: number) => void, mayGrow = false): boolean {
    const { bytes } = this.arena;
    const length = Math.min(input.length, 0xffff);
    const at = this.#slots + this.#used++ * SLOT_BYTES + GUARD.length;
    const before = this.outputs;
    bytes.set(GUARD, at - GUARD.length);
    bytes.set(input.subarray(0, length), at);
    bytes.set(GUARD, at + length);
    handle(at, length);
    // Translating an ICMP error to IPv6 makes it longer, within the room that a TUN frame has.
    const spared = mayGrow ? 24 : 0;
    assert.ok(GUARD.equals(bytes.subarray(at - GUARD.length, at)), "wrote before the packet");
    assert.ok(
      GUARD.subarray(spared).equals(bytes.subarray(at + length + spared, at + length + GUARD.length)),
      "wrote after the packet",
    );
    if (this.#used === BATCH || this.random.chance(0.2)) {
      this.plane.flush();
      this.#used = 0;
      this.alice.net.runFor(this.random.pick([1, 1, 1, 20, 300]));
    }
    return this.outputs > before;
  }

  end(): void {
    for (const cipher of this.#made) cipher.free();
  }

  #output(at: number, length: number): Buffer {
    assert.ok(at >= 0 && length >= 0 && at + length <= this.arena.bytes.length, "a buffer lies outside the arena");
    const bytes = Buffer.from(this.arena.bytes.buffer, at, length);
    assert.ok(!bytes.includes(CANARY.subarray(0, 6)), "bytes from beyond the packet leaked");
    this.outputs++;
    return bytes;
  }

  /** What a peer sends can only come from that peer. The forwarder's own ICMP errors are written in one part. */
  #checkFrame(parts: Int32Array, count: number): number {
    const frame = gather(parts, count, (at, length) => this.#output(at, length));
    const { source, target, payload, length } = splitIpPacket(frame.subarray(VNET_HEADER_BYTES))!;
    // The DNS reflector returns the kernel's own frame as it is.
    if (ipFromBytes(source) !== DEVICE_DNS_ADDRESS) assert.equal(length, payload.length);
    const ends = [source, target].map(ipFromBytes).join();
    const isOf = (side: "local" | "peer", { hit }: Node, bytes: Uint8Array) => {
      const address = ipFromBytes(bytes);
      const isBehind = this.routes && sites[side].some((subnet) => covers(subnet, hostPrefix(address)));
      return address === hit || address === lsis[side] || isBehind;
    };
    if (count > 1) assert.ok(isOf("peer", this.bob, source) && isOf("local", this.alice, target), ends);
    return 0;
  }

  #start(context: Context): Forwarder {
    const { arena, random } = this;
    const { clock, counters } = context;
    const offloads = { tunTcp: true, tunUdp: true, udp: true };
    const mtu = random.pick([576, 1280, 1500, 9000]);
    const { plane, planes } = inlinePlane({
      options: { shared: false, flows: flowMemory(64), seed: 1, offloads },
      arena,
      clock,
      counters,
      tun: { write: (parts, count) => this.#checkFrame(parts, count) },
      wire: {
        send: (messages, first) => (this.#output(messages[first].at, messages[first].length), 1),
        lookUp: () => ({ source: this.alice.address, mtu }),
        setSparePorts() {},
      },
      findSocket: (_protocol, { address }) => address === lsis.local ? "listening" : random.pick(["none", "listening"]),
      makeCipher: (sa, direction) => {
        const cipher = this.#ciphers(sa, direction);
        this.#made.push(cipher);
        const seal: typeof cipher.seal = (at, length, ...rest) => {
          this.#output(at + sa.format.headerBytes, length);
          cipher.seal(at, length, ...rest);
        };
        return { ...cipher, seal, free() {} };
      },
    }, () => void this.outputs++);
    this.plane = plane;
    return new Forwarder(context, {
      planes,
      device: { guarded: true, configure() {}, remove: (done) => done() },
      tcp: new SimulatedTcp(clock, this.alice.host),
    });
  }
}

/** Frames from programs, with their offload headers. */
export const tun: Target = {
  sessionLength: 2000,
  start(random) {
    const bench = new Bench(random, random.pick([13, 13, 8, 11, 14]));
    const seeds = tunFrames(random, bench.addresses);
    const huge = concat(seeds[0], new Uint8Array(0xffff - seeds[0].length));
    return {
      next: () => mutate(random, seeds, random.chance(0.002) ? huge : undefined),
      feed: (frame) => bench.feed(frame, (at, length) => bench.plane.fromTun(at, length), true),
      end: () => bench.end(),
    };
  },
};

/** What an authentic peer may put inside ESP. An input is the next header and the payload. */
export const espPayloads: Target = {
  sessionLength: 2000,
  start(random) {
    const bench = new Bench(random, 7);
    const seeds = innerPayloads(random, bench.addresses);
    const { spi, keys } = bench.inbound;
    const [transform, ends] = [new EspTransform(keys), endsOf({ ...pathTo(bench.bob), local: bench.alice.address })];
    for (const frame of tunFrames(random, bench.addresses)) {
      bench.feed(frame, (at, n) => bench.plane.fromTun(at, n), true);
    }
    let sequence = 0;
    return {
      // Taking the seeds in turn lets runs of segments and of fragments form.
      next: () =>
        random.chance(0.4) ? seeds[sequence % seeds.length] : mutate(random, seeds, seeds[sequence % seeds.length]),
      feed(input) {
        const packet = transform.seal(spi, ++sequence, { nextHeader: input[0] ?? 59, payload: input.subarray(1) });
        return bench.feed(packet, (at, length) => bench.plane.fromWire(17, ends, at, length));
      },
      end: () => bench.end(),
    };
  },
};

/** Packets from Alice's side to Bob's as her kernel writes them, or back as they are on the wire. */
function routedSeeds({ random, alice, bob }: Bench, direction: "out" | "back"): Uint8Array[] {
  const isOut = direction === "out";
  const pairs = [
    ["192.168.1.5", "192.168.2.5"],
    ["fd00:1::5", "fd00:2::5"],
    [isOut ? lsis.local : "0.0.0.0", "192.168.2.5"],
    ["192.168.1.5", isOut ? lsis.peer : "0.0.0.0"],
    [alice.hit, "fd00:2::5"],
    ["fd00:1::5", bob.hit],
  ];
  return pairs.flatMap((pair) => {
    const [local, peer] = (isOut ? pair : pair.toReversed()).map((address) => ipToBytes(ip(address)));
    return routedPackets(random, { local, peer });
  });
}

/** Frames for subnets, from programs and from the hosts behind a gateway. */
export const routedFrames: Target = {
  sessionLength: 2000,
  start(random) {
    const bench = new Bench(random, random.pick([13, 8]), true);
    const seeds = routedSeeds(bench, "out").map(routedFrame);
    return {
      next: () => mutate(random, seeds),
      feed: (frame) => bench.feed(frame, (at, length) => bench.plane.fromTun(at, length), true),
      end: () => bench.end(),
    };
  },
};

/** What an authentic peer may send as IP in IP. Nothing is delivered that is not from its side to this one. */
export const routedPayloads: Target = {
  sessionLength: 2000,
  start(random) {
    const bench = new Bench(random, 7, true);
    const seeds = routedSeeds(bench, "back");
    const { spi, keys } = bench.inbound;
    const [transform, ends] = [new EspTransform(keys), endsOf({ ...pathTo(bench.bob), local: bench.alice.address })];
    for (const packet of routedSeeds(bench, "out")) {
      bench.feed(routedFrame(packet), (at, n) => bench.plane.fromTun(at, n));
    }
    let sequence = 0;
    return {
      next: () =>
        random.chance(0.4) ? seeds[sequence % seeds.length] : mutate(random, seeds, seeds[sequence % seeds.length]),
      feed(payload) {
        const packet = transform.seal(spi, ++sequence, { nextHeader: payload[0] >> 4 === 4 ? 4 : 41, payload });
        return bench.feed(packet, (at, length) => bench.plane.fromWire(17, ends, at, length, sequence >> 4 & 3));
      },
      end: () => bench.end(),
    };
  },
};

/** What anybody can send to the forwarder's sockets. An input is the IP protocol and the payload. */
export const datagrams: Target = {
  sessionLength: 2000,
  start(random) {
    const bench = new Bench(random, random.pick([13, 8, 10, 15]));
    const { alice, bob, inbound: { spi, keys } } = bench;
    const content = { nextHeader: 17, payload: concat(u16(7, 7, 12, 0), u32(0)) };
    const transform = new EspTransform(keys);
    const esp = transform.seal(spi, 1, content, random.bytes(transform.suite.ivBytes));
    const seeds = outerDatagrams(alice, bob, esp).map(([protocol, payload]) => concat(u8(protocol), payload));
    return {
      next: () => mutate(random, seeds),
      feed(input) {
        const protocol = [1, 50, 58, 139].includes(input[0]) ? input[0] : 17;
        const [address, local] = protocol === 58
          ? [ip("2001:db8::2"), ip("2001:db8::1")]
          : [bob.address, alice.address];
        const ends = endsOf({ remote: { address, port: protocol === 17 ? 10500 : 0 }, local });
        return bench.feed(input.subarray(1), (at, length) => bench.plane.fromWire(protocol, ends, at, length));
      },
      end: () => bench.end(),
    };
  },
};
