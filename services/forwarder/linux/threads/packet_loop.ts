import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import { errno, libc } from "../../../../shared/linux/libc.ts";
import { Counters } from "../../../../shared/runtime/counters.ts";
import type { Order, Report } from "../../plane/orders.ts";
import { FRAME_BYTES, PLANE_ARENA_BYTES } from "../../memory/arena.ts";
import { DataPlane } from "../../plane/data_plane.ts";
import { MAX_PARTS } from "../../plane/inbound/delivery.ts";
import type { MakeCipher, PlaneOptions, Tun } from "../../plane/environment.ts";
import { Epoll } from "../../../../shared/linux/epoll.ts";
import { LoopClock } from "./loop_clock.ts";
import { NativeArena, VECTOR_BYTES } from "../native_arena.ts";
import { READER_ARENA_BYTES, SocketReader } from "../sockets/socket_reader.ts";
import { ListenedPorts } from "../sockets/listened_ports.ts";
import { socketSearch } from "../sockets/socket_search.ts";
import { SocketWire } from "../sockets/socket_wire.ts";
import type { Socket } from "../sockets/sockets.ts";
import type { TunQueue } from "../device/tun.ts";

export interface LoopSetup {
  readonly options: PlaneOptions;
  readonly queue: TunQueue;
  readonly sockets: readonly Socket[];
  readonly port: number;
  readonly gro: boolean;
  /** The path of the file behind `ListenedPorts`. */
  readonly listenedPorts?: string;
  /** The eventfd that counts the batches of orders. */
  readonly doorbell: number;
  /** One shared word: the reports that the control thread has not yet read. */
  readonly unread: Int32Array;
}

export type FromLoop = { reports: Report[] } | { counted: Pick<Counters, "events" | "drops"> };
type Post = (message: FromLoop) => void;

/** The most that one turn of the loop reads from the TUN device, so that the sockets are not starved. */
const FRAMES_PER_TURN = 64;
const BYTES_PER_TURN = 128 * 1024;
/** A control thread that is this far behind is spared further packets, whatever their rate. */
const MAX_UNREAD_REPORTS = 16_384;
const COUNTERS_DELAY = 20;

/** What epoll calls the descriptors that are not sockets. Those go by their index. */
const DOORBELL = -1;
const TUN = -2;

/** Sends what it has counted a moment later, in one message. */
class PostedCounters extends Counters {
  #fresh: Counters | undefined;

  constructor(private readonly clock: LoopClock, private readonly post: Post) {
    super();
  }

  override count(event: string, times = 1): void {
    this.#current().count(event, times);
  }

  override drop(reason: DropReason, times = 1): void {
    this.#current().drop(reason, times);
  }

  #current(): Counters {
    if (this.#fresh === undefined) this.clock.after(COUNTERS_DELAY, this.#flush);
    return this.#fresh ??= new Counters();
  }

  readonly #flush = (): void => {
    this.post({ counted: this.#fresh! });
    this.#fresh = undefined;
  };
}

class TunWriter implements Tun {
  readonly #vectors: number;
  readonly #pointer: Deno.PointerValue;

  constructor(private readonly arena: NativeArena, private readonly fd: number) {
    this.#vectors = arena.allocate(MAX_PARTS * VECTOR_BYTES);
    this.#pointer = arena.pointer(this.#vectors);
  }

  write(parts: Int32Array, count: number): number {
    for (let i = 0; i < count; i++) {
      this.arena.setVector(this.#vectors + i * VECTOR_BYTES, parts[2 * i], parts[2 * i + 1]);
    }
    return libc.writev(this.fd, this.#pointer, count) < 0 ? errno() : 0;
  }
}

/** Joins a data plane to a TUN queue and sockets. */
export class PacketLoop {
  /** Batches of orders that have been announced and not yet handed over. */
  awaited = 0;
  readonly #arena = new NativeArena(PLANE_ARENA_BYTES + READER_ARENA_BYTES + 2 * FRAME_BYTES);
  readonly #frame = this.#arena.allocate(FRAME_BYTES);
  readonly #framePointer = this.#arena.pointer(this.#frame);
  readonly #clock = new LoopClock();
  readonly #epoll = new Epoll();
  readonly #reports: Report[] = [];
  readonly #plane: DataPlane;
  readonly #wire: SocketWire;
  readonly #reader: SocketReader;
  readonly #doorbell: number;
  readonly #tun: number;

  constructor(setup: LoopSetup, ciphers: (arena: NativeArena) => MakeCipher, private readonly post: Post) {
    const { options: { shared, flows, seed, offloads }, unread } = setup;
    const arena = this.#arena;
    const counters = new PostedCounters(this.#clock, post);
    this.#wire = new SocketWire(arena, counters, setup);
    this.#plane = new DataPlane({
      options: { shared, flows, seed, offloads },
      arena,
      clock: this.#clock,
      counters,
      tun: new TunWriter(arena, setup.queue.write),
      wire: this.#wire,
      findSocket: socketSearch(new ListenedPorts(setup.listenedPorts)),
      makeCipher: ciphers(arena),
      report: (report) => {
        const isPacket = report.kind === "hip" || report.kind === "echo" || report.kind === "icmp";
        if (isPacket && Atomics.load(unread, 0) >= MAX_UNREAD_REPORTS) return counters.drop("control-busy");
        Atomics.add(unread, 0, 1);
        this.#reports.push(report);
      },
    });
    this.#reader = new SocketReader(arena, this.#plane);
    this.#epoll.watch(this.#doorbell = setup.doorbell, DOORBELL);
    this.#epoll.watch(this.#tun = setup.queue.read, TUN);
    this.#watchSockets();
    this.#clock.tick();
  }

  obey(orders: readonly Order[]): void {
    const { sockets } = this.#wire;
    this.awaited--;
    this.#clock.tick();
    for (const order of orders) this.#plane.obey(order);
    this.#plane.flush();
    if (this.#wire.sockets !== sockets) this.#watchSockets();
  }

  /** Handles what is ready, after waiting for something if it `blocks`. */
  turn(blocks: boolean): void {
    if (this.#clock.runDue()) this.#plane.flush();
    if (this.#reports.length > 0) this.post({ reports: this.#reports.splice(0) });
    const timeout = this.#clock.timeout();
    const ready = this.#epoll.wait(blocks ? timeout : 0);
    this.#clock.tick();
    for (let i = 0; i < ready; i++) {
      const name = this.#epoll.nameOf(i);
      if (name === TUN) this.#readTun();
      else if (name !== DOORBELL) this.#reader.read(this.#wire.sockets[name]);
      else if (libc.read(this.#doorbell, this.#framePointer, 8) > 0) {
        this.awaited += this.#arena.view.getInt32(this.#frame, true);
      }
    }
  }

  close(): void {
    this.#epoll.close();
  }

  #watchSockets(): void {
    this.#wire.sockets.forEach(({ fd, sendOnly }, index) => sendOnly || this.#epoll.watch(fd, index));
  }

  #readTun(): void {
    for (let frames = 0, bytes = 0; frames < FRAMES_PER_TURN && bytes < BYTES_PER_TURN; frames++) {
      const length = libc.read(this.#tun, this.#framePointer, FRAME_BYTES);
      if (length <= 0) break;
      this.#plane.fromTun(this.#frame, length);
      bytes += length;
    }
    this.#plane.flush();
  }
}
