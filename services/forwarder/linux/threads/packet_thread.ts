/**
 * A packet thread. It blocks in its loop, and returns to the event loop only to be handed the messages that the control
 * thread has announced on an eventfd.
 */
import { libc } from "../../../../shared/linux/libc.ts";
import { heapKeeper, shedMemory } from "../../../../shared/process/shed_memory.ts";
import type { Order } from "../../plane/orders.ts";
import type { MakeCipher } from "../../plane/environment.ts";
import type { CipherChoice } from "../crypto/cipher_choice.ts";
import { openIpsecMb } from "../crypto/ipsec_mb.ts";
import { openLibcrypto } from "../crypto/libcrypto.ts";
import type { NativeArena } from "../native_arena.ts";
import { nativeCiphers } from "../crypto/native_cipher.ts";
import { type FromLoop, type LoopSetup, PacketLoop } from "./packet_loop.ts";
import { rehearse, REHEARSED_SUITE } from "./rehearsal.ts";

export interface ThreadSetup extends LoopSetup {
  readonly ciphers: CipherChoice;
}

/** With `last`, the thread ends after obeying. */
export type ToThread = { setup: ThreadSetup } | { orders: Order[]; last: boolean };
export type FromThread = FromLoop | { state: "started" | "ended" };

const scope = self as unknown as { postMessage(message: FromThread): void; onmessage(event: MessageEvent): void };

/** Collects garbage when the heap has grown. Only messages leave any on this thread, so it is called after each. */
let keepHeap = (): void => {};

async function ciphersFor(
  { portable: portableSuites, usesIpsecMb }: CipherChoice,
): Promise<(arena: NativeArena) => MakeCipher> {
  const library = openLibcrypto();
  const ipsecMb = usesIpsecMb ? openIpsecMb() : undefined;
  if (library && portableSuites.length === 0) return (arena) => nativeCiphers(library, arena, ipsecMb);
  const { portableCiphers } = await import("../../plane/portable_cipher.ts");
  return (arena) => {
    const [native, portable] = [library && nativeCiphers(library, arena, ipsecMb), portableCiphers(arena)];
    return (sa, direction) => (native && !portableSuites.includes(sa.keys.suite) ? native : portable)(sa, direction);
  };
}

async function start(setup: ThreadSetup): Promise<PacketLoop> {
  const ciphers = await ciphersFor(setup.ciphers);
  // The first message makes Deno load code that extends Uint8Array, which would undo what the rehearsal optimises.
  scope.postMessage({ reports: [] });
  if (!setup.ciphers.portable.includes(REHEARSED_SUITE)) rehearse(setup.options, ciphers);
  const loop = new PacketLoop(setup, ciphers, (message) => {
    scope.postMessage(message);
    keepHeap();
  });
  shedMemory();
  keepHeap = heapKeeper(() => libc.malloc_trim?.(0));
  libc.malloc_trim?.(0);
  scope.postMessage({ state: "started" });
  return loop;
}

let started: Promise<PacketLoop>;

scope.onmessage = async ({ data }: MessageEvent<ToThread>): Promise<void> => {
  const loop = await ("setup" in data ? started = start(data.setup) : started);
  if ("orders" in data) {
    loop.obey(data.orders);
    if (data.last) return scope.postMessage({ state: "ended" });
    keepHeap();
  }
  while (loop.awaited === 0) loop.turn(true);
};
