/**
 * A packet thread. It blocks in poll, and returns to its event loop only to be handed the messages that the control
 * thread has announced on an eventfd.
 */
import { Errno } from "../../../shared/linux/errno.ts";
import { errno, libc, POLLIN } from "../../../shared/linux/libc.ts";
import { Counters } from "../../../shared/runtime/counters.ts";
import type { Order, Report } from "../orders.ts";
import { FRAME_BYTES, PLANE_ARENA_BYTES } from "../plane/arena.ts";
import { DataPlane } from "../plane/data_plane.ts";
import { MAX_PARTS } from "../plane/delivery.ts";
import type { MakeCipher, PlaneOptions, Tun } from "../plane/environment.ts";
import { openLibcrypto } from "./libcrypto.ts";
import { LoopClock } from "./loop_clock.ts";
import { NativeArena, VECTOR_BYTES } from "./native_arena.ts";
import { nativeCiphers } from "./native_cipher.ts";
import { READER_ARENA_BYTES, SocketReader } from "./socket_reader.ts";
import { socketSearch } from "./socket_search.ts";
import { SocketWire } from "./socket_wire.ts";
import type { Socket } from "./sockets.ts";
import type { TunQueue } from "./tun.ts";

export interface ThreadSetup {
  readonly options: PlaneOptions;
  readonly queue: TunQueue;
  readonly sockets: readonly Socket[];
  readonly port: number;
  readonly gro: boolean;
  readonly portableSuites: readonly number[];
  /** The eventfd that counts the batches of orders. */
  readonly doorbell: number;
}

/** With `last`, the thread ends after obeying. */
export type ToThread = { setup: ThreadSetup } | { orders: Order[]; last: boolean };

export type FromThread =
  | { reports: Report[] }
  | { counted: Pick<Counters, "events" | "drops"> }
  | { state: "started" | "ended" | "device-lost" };

/** What one turn takes from the TUN device before the sockets have theirs. */
const FRAMES_PER_TURN = 64;
const BYTES_PER_TURN = 128 * 1024;
const COUNTERS_DELAY = 20;
const MAX_DESCRIPTORS = 32;

const scope = self as unknown as { postMessage(message: FromThread): void; onmessage(event: MessageEvent): void };

/** Sends what it has counted a moment later, in one message. */
class PostedCounters extends Counters {
  #fresh: Counters | undefined;

  constructor(private readonly clock: LoopClock) {
    super();
  }

  override count(event: string, times = 1): void {
    this.#current().count(event, times);
  }

  override drop(reason: string, times = 1): void {
    this.#current().drop(reason, times);
  }

  #current(): Counters {
    if (this.#fresh === undefined) this.clock.after(COUNTERS_DELAY, this.#post);
    return this.#fresh ??= new Counters();
  }

  readonly #post = (): void => {
    scope.postMessage({ counted: this.#fresh! });
    this.#fresh = undefined;
  };
}

class PacketThread {
  readonly #clock = new LoopClock();
  readonly #plane: DataPlane;
  readonly #wire: SocketWire;
  readonly #reader: SocketReader;
  readonly #frame: number;
  readonly #framePointer: Deno.PointerValue;
  /** `struct pollfd`s: the doorbell, the TUN queue, then the sockets. */
  readonly #polled = new Int32Array(2 * MAX_DESCRIPTORS);
  readonly #polledPointer = Deno.UnsafePointer.of(this.#polled);
  #reports: Report[] = [];
  /** Batches of orders that have been announced and not yet handed over. */
  #awaited = 0;

  constructor(private readonly setup: ThreadSetup, private readonly arena: NativeArena, makeCipher: MakeCipher) {
    const counters = new PostedCounters(this.#clock);
    this.#frame = arena.allocate(FRAME_BYTES);
    this.#framePointer = arena.pointer(this.#frame);
    this.#wire = new SocketWire(arena, counters, setup);
    this.#plane = new DataPlane({
      options: setup.options,
      arena,
      clock: this.#clock,
      counters,
      tun: tunWriter(arena, setup.queue.write),
      wire: this.#wire,
      findSocket: socketSearch(),
      makeCipher,
      report: (report) => this.#reports.push(report),
    });
    this.#reader = new SocketReader(arena, this.#plane);
  }

  obey(orders: readonly Order[], last: boolean): void {
    this.#clock.tick();
    for (const order of orders) this.#plane.obey(order);
    this.#plane.flush();
    if (last) scope.postMessage({ state: "ended" });
    else if (--this.#awaited === 0) this.run();
  }

  run(): void {
    const sockets = this.#wire.sockets.filter(({ sendOnly }) => !sendOnly);
    const descriptors = [this.setup.doorbell, this.setup.queue.read, ...sockets.map(({ fd }) => fd)];
    this.#polled.set(descriptors.flatMap((fd) => [fd, POLLIN]));
    this.#clock.tick();
    while (this.#turn(sockets));
  }

  /** Says whether to go on. It is a function of its own so that V8 optimises it as a whole. */
  #turn(sockets: readonly Socket[]): boolean {
    const polled = this.#polled;
    if (this.#clock.runDue()) this.#plane.flush();
    if (this.#reports.length > 0) {
      scope.postMessage({ reports: this.#reports });
      this.#reports = [];
    }
    const ready = libc.poll(this.#polledPointer, 2 + sockets.length, this.#clock.timeout());
    this.#clock.tick();
    if (ready <= 0) return true;
    // The upper half of each second word is `revents`.
    if (polled[3] >> 16 !== 0 && !this.#readTun()) {
      scope.postMessage({ state: "device-lost" });
      return false;
    }
    for (let i = 0; i < sockets.length; i++) if (polled[2 * i + 5] >> 16 !== 0) this.#reader.read(sockets[i]);
    if (polled[1] >> 16 === 0) return true;
    libc.read(this.setup.doorbell, this.#framePointer, 8);
    this.#awaited = this.arena.view.getUint32(this.#frame, true);
    return false;
  }

  /** Says whether the device still exists. */
  #readTun(): boolean {
    for (let frames = 0, bytes = 0; frames < FRAMES_PER_TURN && bytes < BYTES_PER_TURN; frames++) {
      const length = libc.read(this.setup.queue.read, this.#framePointer, FRAME_BYTES);
      if (length < 0 && errno() === Errno.EBADFD) return false;
      if (length <= 0) break;
      this.#plane.fromTun(this.#frame, length);
      bytes += length;
    }
    this.#plane.flush();
    return true;
  }
}

function tunWriter(arena: NativeArena, fd: number): Tun {
  const vectors = arena.allocate(MAX_PARTS * VECTOR_BYTES);
  const pointer = arena.pointer(vectors);
  return {
    write(parts: Int32Array, count: number): number {
      for (let i = 0; i < count; i++) arena.setVector(vectors + i * VECTOR_BYTES, parts[2 * i], parts[2 * i + 1]);
      return libc.writev(fd, pointer, count) < 0 ? errno() : 0;
    },
  };
}

async function ciphersFor(arena: NativeArena, portableSuites: readonly number[]): Promise<MakeCipher> {
  const library = openLibcrypto();
  const native = library && nativeCiphers(library, arena);
  if (native && portableSuites.length === 0) return native;
  const portable = (await import("../plane/portable_cipher.ts")).portableCiphers(arena);
  return (sa, direction) => (native && !portableSuites.includes(sa.keys.suite) ? native : portable)(sa, direction);
}

let thread: PacketThread;

scope.onmessage = async ({ data }: MessageEvent<ToThread>): Promise<void> => {
  if ("orders" in data) return thread.obey(data.orders, data.last);
  const arena = new NativeArena(PLANE_ARENA_BYTES + READER_ARENA_BYTES + 2 * FRAME_BYTES);
  thread = new PacketThread(data.setup, arena, await ciphersFor(arena, data.setup.portableSuites));
  scope.postMessage({ state: "started" });
  thread.run();
};
