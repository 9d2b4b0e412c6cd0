/** AES-GCM on Intel's ipsec-mb, which takes one call for a packet and has wider code than libcrypto for AVX2 with VAES. */
import { At, CombinedCipher, type Layout } from "./framed_cipher.ts";
import { processorFlags } from "./processor.ts";

/** The key schedule, a context, the output and input with their length, the nonce, the AAD and the tag with theirs. */
const crypt = {
  parameters: ["usize", "usize", "usize", "usize", "u64", "usize", "usize", "u64", "usize", "u64"],
  result: "void",
} as const;
const symbols = {
  version: { name: "imb_get_version_str", parameters: [], result: "pointer" },
  expandKey: { parameters: ["usize", "usize"], result: "void" },
  encrypt: crypt,
  decrypt: crypt,
} as const satisfies Deno.ForeignLibraryInterface;

export type IpsecMb = Deno.DynamicLibrary<typeof symbols>["symbols"];

const AVX2 = ["aes", "pclmulqdq", "avx2", "bmi2"];
/** The library's builds of AES-GCM, the fastest first, each with the processor's flags that it needs. */
const builds = [
  { file: "libIPSec_MB.so.2", suffix: "vaes_avx2", flags: [...AVX2, "vaes", "vpclmulqdq"] },
  { file: "libIPSec_MB.so.2", suffix: "avx_gen4", flags: AVX2 },
  { file: "libIPSec_MB.so.1", suffix: "avx_gen4", flags: AVX2 },
];

/** The fastest build that is installed, and that runs on a processor with these flags. */
export function openIpsecMb(
  present: readonly string[] = processorFlags() ?? [],
  load: typeof Deno.dlopen = Deno.dlopen,
): IpsecMb | undefined {
  for (const { file, suffix, flags } of builds) {
    if (!flags.every((flag) => present.includes(flag))) continue;
    try {
      return load(file, {
        version: symbols.version,
        expandKey: { ...symbols.expandKey, name: `aes_gcm_pre_128_${suffix}` },
        encrypt: { ...crypt, name: `aes_gcm_enc_128_${suffix}` },
        decrypt: { ...crypt, name: `aes_gcm_dec_128_${suffix}` },
      }).symbols;
    } catch {
      // It is absent, or lacks this build.
    }
  }
  return undefined;
}

export function ipsecMbVersion(library: IpsecMb): string {
  return `ipsec-mb ${Deno.UnsafePointerView.getCString(library.version()!)}`;
}

/** Room for `struct gcm_context_data` (88 bytes) and `struct gcm_key_data` (at most 1,264), aligned as the library asks. */
const CONTEXT_BYTES = 128;
const SCHEDULE_BYTES = 1536;
const ALIGNMENT = 64;

/** Indexes of the 64-bit arguments that a cipher keeps. Optimised code passes them to C without allocating a BigInt. */
const Argument = { SCHEDULE: 0, CONTEXT: 1, LENGTH: 2, AAD_BYTES: 3, ICV_BYTES: 4 } as const;

export class IpsecMbCipher extends CombinedCipher {
  readonly #memory = new Uint8Array(ALIGNMENT + CONTEXT_BYTES + SCHEDULE_BYTES);
  readonly #arguments: BigUint64Array;
  /** The low half of `Argument.LENGTH`. */
  readonly #length: Uint32Array;

  constructor(private readonly library: IpsecMb, sa: Layout, key: Uint8Array) {
    super(sa, key);
    const start = Number(Deno.UnsafePointer.value(Deno.UnsafePointer.of(this.#memory)));
    const context = Math.ceil(start / ALIGNMENT) * ALIGNMENT;
    this.#arguments = BigUint64Array.from(
      [context + CONTEXT_BYTES, context, 0, this.aadBytes, sa.format.icvBytes],
      BigInt,
    );
    this.#length = new Uint32Array(this.#arguments.buffer, 8 * Argument.LENGTH, 1);
    library.expandKey(this.stageKey(key), this.#arguments[Argument.SCHEDULE]);
  }

  free(): void {
    this.#memory.fill(0);
  }

  protected encrypt(start: number, end: number): void {
    const { arena, arena: { addresses } } = this.sa;
    const kept = this.#arguments;
    arena.point(At.DATA, start);
    arena.point(At.ICV, end);
    this.#length[0] = end - start;
    this.library.encrypt(
      kept[Argument.SCHEDULE],
      kept[Argument.CONTEXT],
      addresses[At.DATA],
      addresses[At.DATA],
      kept[Argument.LENGTH],
      addresses[At.NONCE],
      addresses[At.AAD],
      kept[Argument.AAD_BYTES],
      addresses[At.ICV],
      kept[Argument.ICV_BYTES],
    );
  }

  protected decrypt(start: number, end: number): boolean {
    const { arena, arena: { addresses } } = this.sa;
    const kept = this.#arguments;
    arena.point(At.DATA, start);
    this.#length[0] = end - start;
    this.library.decrypt(
      kept[Argument.SCHEDULE],
      kept[Argument.CONTEXT],
      addresses[At.DATA],
      addresses[At.DATA],
      kept[Argument.LENGTH],
      addresses[At.NONCE],
      addresses[At.AAD],
      kept[Argument.AAD_BYTES],
      addresses[At.MAC],
      kept[Argument.ICV_BYTES],
    );
    return this.matchesMac(end);
  }
}
