/** What the data plane needs from outside. Linux fills it in production, and the simulator in tests. */
import type { EspKeys } from "../../../shared/esp/esp_transform.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Endpoint, Path } from "../../../shared/net/path.ts";
import type { Dialect } from "../../../shared/registry/dialects.ts";
import type { Clock } from "../../../shared/runtime/clock.ts";
import type { Counters } from "../../../shared/runtime/counters.ts";
import type { Report } from "./orders.ts";
import type { EspFormat } from "../packet/esp_format.ts";
import type { Arena } from "../memory/arena.ts";
import type { Route } from "./route.ts";

export interface Tun {
  /** Writes one frame, gathered from `count` pairs of an offset and a length. Returns 0 or an errno. */
  write(parts: Int32Array, count: number): number;
}

/** Bytes for one route. If `segment` is less than `length`, they leave as several UDP datagrams of that size. */
export interface Message {
  route: Route;
  at: number;
  length: number;
  segment: number;
  /** The DSCP and ECN bits of the outer IP header. */
  trafficClass: number;
}

export interface Wire {
  /** Sends some of the messages from `first` up to `end`. Returns how many, or minus the errno of the first. */
  send(messages: readonly Message[], first: number, end: number): number;
  /** The source address and MTU that the kernel has for a path, if it has a route. */
  lookUp(path: Path): { source: IpAddress; mtu: number } | undefined;
  /** Listens on exactly these UDP ports beside the usual one. */
  setSparePorts(ports: readonly number[]): void;
}

/** A TCP connection is "accepted" if the peer opened it, and "connected" if a local program did. */
export type SocketState = "none" | "listening" | "accepted" | "connected";

/** Says which program's socket, if any, a TCP or UDP packet from `remote` to `local` would reach. */
export type FindSocket = (protocol: number, local: Endpoint, remote: Endpoint) => SocketState;

export const BAD_LENGTH = -1;
export const BAD_ICV = -2;

/** One direction of one SA, working in place on ESP packets in the arena. */
export interface EspCipher {
  /** The payload already stands after the room for the header. Writes the rest around it, and encrypts. */
  seal(at: number, payloadLength: number, nextHeader: number, sequence: number): void;
  /** Returns the payload's length times 256 plus the next header, or BAD_LENGTH or BAD_ICV. */
  open(at: number, length: number, highSequence: number): number;
  free(): void;
}

export interface CipherSpec {
  readonly spi: number;
  readonly keys: EspKeys;
  readonly dialect: Dialect;
  readonly format: EspFormat;
}

export type MakeCipher = (sa: CipherSpec, direction: "seal" | "open") => EspCipher;

/** The options that all of a forwarder's packet threads share. */
export interface PlaneOptions {
  /** There are several threads, so shared memory needs its locks. */
  readonly shared: boolean;
  readonly flows: SharedArrayBuffer;
  /** Keys the hash tables against chosen collisions. */
  readonly seed: number;
  readonly offloads: { readonly tunTcp: boolean; readonly tunUdp: boolean; readonly udp: boolean };
}

export interface Environment {
  readonly options: PlaneOptions;
  readonly arena: Arena;
  /** This clock shows the same time on every packet thread. */
  readonly clock: Clock;
  readonly counters: Counters;
  readonly tun: Tun;
  readonly wire: Wire;
  readonly findSocket: FindSocket;
  readonly makeCipher: MakeCipher;
  report(report: Report): void;
}
