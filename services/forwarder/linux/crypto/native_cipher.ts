/** Every ESP suite on libcrypto, in place in the arena. shared/esp is its oracle, and has the RFCs' layouts. */
import type { EspKeys } from "../../../../shared/esp/esp_transform.ts";
import { type EspSuite, espSuites } from "../../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../../shared/registry/registry.ts";
import {
  copyFormat,
  type EspFormat,
  sealedLength,
  SPI_AND_SEQUENCE_BYTES,
  TRAILER_BYTES,
} from "../../packet/esp_format.ts";
import { BAD_ICV, BAD_LENGTH, type EspCipher, type MakeCipher } from "../../plane/environment.ts";
import { isInFipsMode, type Libcrypto } from "./libcrypto.ts";
import type { NativeArena } from "../native_arena.ts";

const SET_IV_LENGTH = 0x9;
const GET_TAG = 0x10;
const SET_TAG = 0x11;
const KEEP_DIRECTION = -1;
const NULL = 0n;
const COMBINED_IV_BYTES = 8;

/** Offsets in the scratch room that all of a thread's ciphers share. */
const Scratch = { NONCE: 0, AAD: 16, MAC: 32, OUT_LENGTH: 64, ICV: 72, KEY: 104, RANDOM: 192 } as const;
/** Slots of `NativeArena.addresses`. The first five always point into the scratch room. */
const At = { NONCE: 0, AAD: 1, MAC: 2, OUT_LENGTH: 3, KEY: 4, IV: 5, DATA: 6, ICV: 7 } as const;
const RANDOM_BYTES = 4096;
const SCRATCH_BYTES = Scratch.RANDOM + RANDOM_BYTES;

/** What all the ciphers of one thread share. */
interface CipherResources {
  readonly library: Libcrypto;
  readonly arena: NativeArena;
  /** The offset of the scratch room in the arena. */
  readonly scratch: number;
  /** The EVP_CIPHER of each combined mode, or NULL if libcrypto lacks it. */
  readonly methods: Partial<Record<EspSuite["cipher"], bigint>>;
  /** Random bytes for CBC IVs, drawn many at a time. */
  readonly random: Uint8Array<ArrayBuffer>;
  randomUsed: number;
}

/** What shapes an SA's packets. */
interface Layout {
  readonly spi: number;
  readonly format: EspFormat;
  /** The ICV covers the high bits of the sequence number. */
  readonly coversHigh: boolean;
}

/** Returns the function that makes ciphers, which throws if libcrypto lacks the suite. */
export function nativeCiphers(library: Libcrypto, arena: NativeArena): MakeCipher {
  const scratch = arena.allocate(SCRATCH_BYTES);
  for (const name of ["NONCE", "AAD", "MAC", "OUT_LENGTH", "KEY"] as const) {
    arena.point(At[name], scratch + Scratch[name]);
  }
  // OpenSSL 3 looks parameters up by name in each call to a provider. A copy of the built-in method runs the same
  // assembly code without a provider, which in FIPS mode would go round the validated module.
  const direct = (builtIn = NULL): bigint =>
    builtIn && !isInFipsMode(library) && library.EVP_CIPHER_meth_dup?.(builtIn) || builtIn;
  const gcm = direct(library.EVP_aes_128_gcm());
  const methods = {
    "aes-gcm": gcm,
    "aes-gmac": gcm,
    "aes-ccm": library.EVP_aes_128_ccm(),
    "chacha20-poly1305": direct(library.EVP_chacha20_poly1305?.()),
  };
  const random = arena.bytes.subarray(scratch + Scratch.RANDOM, scratch + SCRATCH_BYTES);
  const resources = { library, arena, scratch, methods, random, randomUsed: RANDOM_BYTES };
  return (sa, direction) => {
    const suite = lookUp(espSuites, sa.keys.suite)!;
    const layout = { spi: sa.spi | 0, format: copyFormat(sa.format), coversHigh: !sa.dialect.icvWithoutHighSequence };
    const Cipher = suite.integrity ? SeparateCipher : CombinedCipher;
    const made = new Cipher(resources, layout, suite, sa.keys, direction === "seal");
    arena.bytes.fill(0, scratch + Scratch.KEY, scratch + Scratch.RANDOM);
    return made;
  };
}

/** A packet must never leave half sealed, so a failure ends the thread. */
function must(succeeded: boolean): void {
  if (!succeeded) throw new Error("libcrypto refused an ESP operation");
}

/** What the two kinds of cipher have in common: libcrypto's context, and the framing of ESP (RFC 4303 §2). */
abstract class NativeCipher {
  protected readonly context: bigint;

  constructor(
    protected readonly resources: CipherResources,
    protected readonly sa: Layout,
    protected readonly suite: EspSuite,
  ) {
    this.context = suite.cipher === "null" ? NULL : resources.library.EVP_CIPHER_CTX_new();
  }

  free(): void {
    this.resources.library.EVP_CIPHER_CTX_free(this.context);
  }

  /** Copies a key into the scratch room, and returns its address. */
  protected stageKey(key: Uint8Array): bigint {
    const { arena, scratch } = this.resources;
    arena.bytes.set(key, scratch + Scratch.KEY);
    return arena.addresses[At.KEY];
  }

  /** Writes the header, the padding and the trailer, and returns where the ICV goes. */
  protected frame(at: number, length: number, nextHeader: number, sequence: number): number {
    const { bytes, view } = this.resources.arena;
    const { format, spi } = this.sa;
    const end = at + sealedLength(format, length) - format.icvBytes;
    view.setInt32(at, spi);
    view.setUint32(at + 4, sequence >>> 0);
    let padding = 0;
    for (let i = at + format.headerBytes + length; i < end - TRAILER_BYTES; i++) bytes[i] = ++padding;
    bytes[end - 2] = padding;
    bytes[end - 1] = nextHeader;
    return end;
  }

  /** The result of `EspCipher.open` for the plain text from `start` to `end`. */
  protected readTrailer(start: number, end: number): number {
    const { bytes } = this.resources.arena;
    const length = end - start - TRAILER_BYTES - bytes[end - 2];
    return length < 0 ? BAD_LENGTH : length << 8 | bytes[end - 1];
  }
}

/** AES-GCM, AES-CCM, AES-GMAC and ChaCha20-Poly1305. The IV is the sequence number. */
class CombinedCipher extends NativeCipher implements EspCipher {
  readonly #salt: number;
  readonly #aadBytes: number;

  constructor(resources: CipherResources, sa: Layout, suite: EspSuite, { encryption }: EspKeys, seals: boolean) {
    super(resources, sa, suite);
    const { library } = resources;
    const { context } = this;
    const isCcm = suite.cipher === "aes-ccm";
    this.#salt = encryption.subarray(suite.keyBytes).reduce((salt, byte, i) => salt | byte << 24 - 8 * i, 0);
    this.#aadBytes = sa.coversHigh ? 12 : 8;
    const method = resources.methods[suite.cipher]!;
    must(method !== NULL && library.EVP_CipherInit_ex(context, method, NULL, NULL, NULL, Number(seals)) === 1);
    if (isCcm) {
      must(library.EVP_CIPHER_CTX_ctrl(context, SET_IV_LENGTH, suite.saltBytes + COMBINED_IV_BYTES, NULL) === 1);
      must(library.EVP_CIPHER_CTX_ctrl(context, SET_TAG, suite.icvBytes, NULL) === 1);
    }
    must(library.EVP_CipherInit_ex(context, NULL, NULL, this.stageKey(encryption), NULL, KEEP_DIRECTION) === 1);
  }

  seal(at: number, payloadLength: number, nextHeader: number, sequence: number): void {
    const { library, arena, arena: { addresses } } = this.resources;
    const end = this.frame(at, payloadLength, nextHeader, sequence);
    const high = sequence / 2 ** 32 | 0;
    arena.view.setInt32(at + SPI_AND_SEQUENCE_BYTES, high);
    arena.view.setUint32(at + SPI_AND_SEQUENCE_BYTES + 4, sequence >>> 0);
    must(this.#crypt(at, end, high, false));
    must(library.EVP_CIPHER_CTX_ctrl(this.context, GET_TAG, this.suite.icvBytes, addresses[At.ICV]) === 1);
  }

  open(at: number, length: number, highSequence: number): number {
    const start = at + this.sa.format.headerBytes;
    const end = at + length - this.suite.icvBytes;
    if (end - start < TRAILER_BYTES) return BAD_LENGTH;
    if (this.#crypt(at, end, highSequence, true)) return this.readTrailer(start, end);
    this.resources.library.ERR_clear_error();
    return BAD_ICV;
  }

  #crypt(at: number, end: number, high: number, verifies: boolean): boolean {
    const { library, arena, arena: { view, addresses }, scratch } = this.resources;
    const { cipher, saltBytes, icvBytes } = this.suite;
    const context = this.context;
    const iv = at + SPI_AND_SEQUENCE_BYTES;
    const data = iv + COMBINED_IV_BYTES;
    const nonce = scratch + Scratch.NONCE;
    const aad = scratch + Scratch.AAD;
    view.setInt32(nonce, this.#salt);
    view.setInt32(nonce + saltBytes, view.getInt32(iv, true), true);
    view.setInt32(nonce + saltBytes + 4, view.getInt32(iv + 4, true), true);
    view.setInt32(aad, view.getInt32(at, true), true);
    view.setInt32(aad + 4, high);
    view.setInt32(aad + this.#aadBytes - 4, view.getInt32(at + 4, true), true);
    arena.point(At.DATA, cipher === "aes-gmac" ? iv : data);
    arena.point(At.ICV, end);

    if (library.EVP_CipherInit_ex(context, NULL, NULL, NULL, addresses[At.NONCE], KEEP_DIRECTION) !== 1) return false;
    if (verifies && library.EVP_CIPHER_CTX_ctrl(context, SET_TAG, icvBytes, addresses[At.ICV]) !== 1) return false;
    if (cipher === "aes-ccm" && !this.#declareLength(end - data)) return false;
    if (library.EVP_Cipher(context, NULL, addresses[At.AAD], this.#aadBytes) < 0) return false;
    const result = cipher === "aes-gmac"
      ? library.EVP_Cipher(context, NULL, addresses[At.DATA], end - iv)
      : library.EVP_Cipher(context, addresses[At.DATA], addresses[At.DATA], end - data);
    if (result < 0 || cipher === "aes-ccm") return result >= 0;
    // The provider's ChaCha20-Poly1305 takes a call of `EVP_Cipher` without input for no call at all.
    return cipher === "chacha20-poly1305"
      ? library.EVP_CipherFinal_ex(context, addresses[At.MAC], addresses[At.OUT_LENGTH]) === 1
      : library.EVP_Cipher(context, NULL, NULL, 0) >= 0;
  }

  /** CCM needs the length first. Since OpenSSL 3.0.22, `EVP_Cipher` without input is the final call and cannot say it. */
  #declareLength(length: number): boolean {
    const { library, arena } = this.resources;
    return library.EVP_CipherUpdate(this.context, NULL, arena.addresses[At.OUT_LENGTH], NULL, length) === 1;
  }
}

/** CBC or no cipher, and then HMAC or CMAC. */
class SeparateCipher extends NativeCipher implements EspCipher {
  readonly #mac: bigint;
  readonly #isCmac: boolean;

  constructor(resources: CipherResources, sa: Layout, suite: EspSuite, keys: EspKeys, seals: boolean) {
    super(resources, sa, suite);
    const { library } = resources;
    if (suite.cipher !== "null") {
      const aes = suite.keyBytes === 16 ? library.EVP_aes_128_cbc : library.EVP_aes_256_cbc;
      const method = (suite.cipher === "aes-cbc" ? aes : library.EVP_des_ede3_cbc)?.() ?? NULL;
      const key = this.stageKey(keys.encryption);
      must(method !== NULL && library.EVP_CipherInit_ex(this.context, method, NULL, key, NULL, Number(seals)) === 1);
    }
    const key = this.stageKey(keys.authentication);
    this.#isCmac = suite.integrity === "aes-cmac";
    if (this.#isCmac) {
      this.#mac = library.CMAC_CTX_new();
      must(library.CMAC_Init(this.#mac, key, suite.integrityKeyBytes, library.EVP_aes_128_cbc(), NULL) === 1);
    } else {
      const hash = suite.integrity === "hmac-sha1" ? library.EVP_sha1() : library.EVP_sha256();
      this.#mac = library.HMAC_CTX_new();
      must(library.HMAC_Init_ex(this.#mac, key, suite.integrityKeyBytes, hash, NULL) === 1);
    }
  }

  seal(at: number, payloadLength: number, nextHeader: number, sequence: number): void {
    const { resources, resources: { arena, scratch }, suite: { ivBytes } } = this;
    const end = this.frame(at, payloadLength, nextHeader, sequence);
    if (ivBytes > 0) {
      if (resources.randomUsed + ivBytes > RANDOM_BYTES) {
        crypto.getRandomValues(resources.random);
        resources.randomUsed = 0;
      }
      arena.copy(at + SPI_AND_SEQUENCE_BYTES, scratch + Scratch.RANDOM + resources.randomUsed, ivBytes);
      resources.randomUsed += ivBytes;
      this.#crypt(at, end);
    }
    this.#authenticate(at, end, sequence / 2 ** 32 | 0);
    arena.copy(end, scratch + Scratch.MAC, this.sa.format.icvBytes);
  }

  open(at: number, length: number, highSequence: number): number {
    const { arena, arena: { view }, scratch } = this.resources;
    const { headerBytes, icvBytes, blockBytes } = this.sa.format;
    const start = at + headerBytes;
    const end = at + length - icvBytes;
    const encrypted = this.suite.ivBytes > 0;
    if (end - start < TRAILER_BYTES || (encrypted && (end - start) % blockBytes !== 0)) return BAD_LENGTH;
    arena.copy(scratch + Scratch.ICV, end, icvBytes);
    this.#authenticate(at, end, highSequence);
    let differences = 0;
    for (let i = 0; i < icvBytes; i += 4) {
      differences |= view.getInt32(scratch + Scratch.ICV + i) ^ view.getInt32(scratch + Scratch.MAC + i);
    }
    if (differences !== 0) return BAD_ICV;
    if (encrypted) this.#crypt(at, end);
    return this.readTrailer(start, end);
  }

  override free(): void {
    const { library } = this.resources;
    super.free();
    (this.#isCmac ? library.CMAC_CTX_free : library.HMAC_CTX_free)(this.#mac);
  }

  #crypt(at: number, end: number): void {
    const { library, arena, arena: { addresses } } = this.resources;
    const start = at + this.sa.format.headerBytes;
    arena.point(At.IV, at + SPI_AND_SEQUENCE_BYTES);
    arena.point(At.DATA, start);
    must(library.EVP_CipherInit_ex(this.context, NULL, NULL, NULL, addresses[At.IV], KEEP_DIRECTION) === 1);
    must(library.EVP_Cipher(this.context, addresses[At.DATA], addresses[At.DATA], end - start) > 0);
  }

  /** Leaves the MAC in the scratch room. The high sequence bits borrow the ICV's place, so that one call covers all. */
  #authenticate(at: number, end: number, high: number): void {
    const { library, arena, arena: { addresses } } = this.resources;
    const mac = this.#mac;
    const length = end - at + (this.sa.coversHigh ? 4 : 0);
    arena.point(At.DATA, at);
    arena.view.setInt32(end, high);
    if (this.#isCmac) {
      must(library.CMAC_Init(mac, NULL, 0, NULL, NULL) === 1);
      must(library.CMAC_Update(mac, addresses[At.DATA], length) === 1);
      must(library.CMAC_Final(mac, addresses[At.MAC], addresses[At.OUT_LENGTH]) === 1);
    } else {
      must(library.HMAC_Init_ex(mac, NULL, 0, NULL, NULL) === 1);
      must(library.HMAC_Update(mac, addresses[At.DATA], length) === 1);
      must(library.HMAC_Final(mac, addresses[At.MAC], addresses[At.OUT_LENGTH]) === 1);
    }
  }
}
