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

export class IpsecMbCipher extends CombinedCipher {
  readonly #memory = new Uint8Array(ALIGNMENT + CONTEXT_BYTES + SCHEDULE_BYTES);
  /** The addresses of the key schedule and of the context. */
  readonly #state = new BigUint64Array(2);

  constructor(private readonly library: IpsecMb, sa: Layout, key: Uint8Array) {
    super(sa, key);
    const start = Deno.UnsafePointer.value(Deno.UnsafePointer.of(this.#memory));
    const context = start + BigInt(ALIGNMENT - 1) & -BigInt(ALIGNMENT);
    this.#state.set([context + BigInt(CONTEXT_BYTES), context]);
    library.expandKey(this.stageKey(key), this.#state[0]);
  }

  free(): void {
    this.#memory.fill(0);
  }

  protected encrypt(start: number, end: number): void {
    const { arena, arena: { addresses }, format } = this.sa;
    const state = this.#state;
    arena.point(At.DATA, start);
    arena.point(At.ICV, end);
    const data = addresses[At.DATA];
    this.library.encrypt(
      state[0],
      state[1],
      data,
      data,
      BigInt(end - start),
      addresses[At.NONCE],
      addresses[At.AAD],
      BigInt(this.aadBytes),
      addresses[At.ICV],
      BigInt(format.icvBytes),
    );
  }

  protected decrypt(start: number, end: number): boolean {
    const { arena, arena: { addresses }, format } = this.sa;
    const state = this.#state;
    arena.point(At.DATA, start);
    const data = addresses[At.DATA];
    this.library.decrypt(
      state[0],
      state[1],
      data,
      data,
      BigInt(end - start),
      addresses[At.NONCE],
      addresses[At.AAD],
      BigInt(this.aadBytes),
      addresses[At.MAC],
      BigInt(format.icvBytes),
    );
    return this.matchesMac(end);
  }
}
