/** Every ESP suite on libcrypto. shared/esp is its oracle, and has the RFCs' layouts. */
import type { EspKeys } from "../../../../shared/esp/esp_transform.ts";
import type { EspSuite } from "../../../../shared/registry/esp_suites.ts";
import { SPI_AND_SEQUENCE_BYTES, TRAILER_BYTES } from "../../packet/esp_format.ts";
import { BAD_ICV, BAD_LENGTH, type EspCipher } from "../../plane/environment.ts";
import type { NativeArena } from "../native_arena.ts";
import {
  At,
  COMBINED_IV_BYTES,
  CombinedCipher,
  FramedCipher,
  type Layout,
  RANDOM_BYTES,
  Scratch,
} from "./framed_cipher.ts";
import { isInFipsMode, type Libcrypto } from "./libcrypto.ts";

const SET_IV_LENGTH = 0x9;
const GET_TAG = 0x10;
const SET_TAG = 0x11;
const KEEP_DIRECTION = -1;
const NULL = 0n;

/** Random bytes in the scratch room for CBC's IVs, drawn many at a time. */
interface RandomPool {
  readonly bytes: Uint8Array<ArrayBuffer>;
  used: number;
}

/** Returns the function that makes ciphers, which throws if libcrypto lacks the suite. */
export function libcryptoCiphers(
  library: Libcrypto,
  arena: NativeArena,
  scratch: number,
): (sa: Layout, keys: EspKeys, seals: boolean) => EspCipher {
  // OpenSSL 3 looks parameters up by name in each call to a provider. A copy of the built-in method runs the same
  // assembly code without a provider, which in FIPS mode would go round the validated module.
  const direct = (builtIn = NULL): bigint =>
    builtIn && !isInFipsMode(library) && library.EVP_CIPHER_meth_dup?.(builtIn) || builtIn;
  const gcm = direct(library.EVP_aes_128_gcm());
  const methods: Partial<Record<EspSuite["cipher"], bigint>> = {
    "aes-gcm": gcm,
    "aes-gmac": gcm,
    "aes-ccm": library.EVP_aes_128_ccm(),
    "chacha20-poly1305": direct(library.EVP_chacha20_poly1305?.()),
  };
  const pool = scratch + Scratch.RANDOM;
  const random = { bytes: arena.bytes.subarray(pool, pool + RANDOM_BYTES), used: RANDOM_BYTES };
  return (sa, keys, seals) =>
    sa.suite.integrity
      ? new SeparateCipher(library, random, sa, keys, seals)
      : new EvpCipher(library, methods[sa.suite.cipher]!, sa, keys.encryption, seals);
}

/** A packet must never leave half sealed, so a failure ends the thread. */
function must(succeeded: boolean): void {
  if (!succeeded) throw new Error("libcrypto refused an ESP operation");
}

/** AES-GCM, AES-CCM, AES-GMAC and ChaCha20-Poly1305. */
class EvpCipher extends CombinedCipher {
  readonly #context: bigint;

  constructor(private readonly library: Libcrypto, method: bigint, sa: Layout, key: Uint8Array, seals: boolean) {
    super(sa, key);
    const { suite } = sa;
    const context = this.#context = library.EVP_CIPHER_CTX_new();
    must(method !== NULL && library.EVP_CipherInit_ex(context, method, NULL, NULL, NULL, Number(seals)) === 1);
    if (suite.cipher === "aes-ccm") {
      must(library.EVP_CIPHER_CTX_ctrl(context, SET_IV_LENGTH, suite.saltBytes + COMBINED_IV_BYTES, NULL) === 1);
      must(library.EVP_CIPHER_CTX_ctrl(context, SET_TAG, suite.icvBytes, NULL) === 1);
    }
    must(library.EVP_CipherInit_ex(context, NULL, NULL, this.stageKey(key), NULL, KEEP_DIRECTION) === 1);
  }

  free(): void {
    this.library.EVP_CIPHER_CTX_free(this.#context);
  }

  protected encrypt(start: number, end: number): void {
    const { arena, suite } = this.sa;
    must(this.#crypt(start, end, false));
    must(this.library.EVP_CIPHER_CTX_ctrl(this.#context, GET_TAG, suite.icvBytes, arena.addresses[At.ICV]) === 1);
  }

  protected decrypt(start: number, end: number): boolean {
    const authentic = this.#crypt(start, end, true);
    if (!authentic) this.library.ERR_clear_error();
    return authentic;
  }

  #crypt(data: number, end: number, verifies: boolean): boolean {
    const { library, sa: { arena, arena: { addresses }, suite: { cipher, icvBytes } } } = this;
    const context = this.#context;
    const iv = data - COMBINED_IV_BYTES;
    arena.point(At.DATA, cipher === "aes-gmac" ? iv : data);
    arena.point(At.ICV, end);

    if (library.EVP_CipherInit_ex(context, NULL, NULL, NULL, addresses[At.NONCE], KEEP_DIRECTION) !== 1) return false;
    if (verifies && library.EVP_CIPHER_CTX_ctrl(context, SET_TAG, icvBytes, addresses[At.ICV]) !== 1) return false;
    if (cipher === "aes-ccm" && !this.#declareLength(end - data)) return false;
    if (library.EVP_Cipher(context, NULL, addresses[At.AAD], this.aadBytes) < 0) return false;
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
    return this.library.EVP_CipherUpdate(this.#context, NULL, this.sa.arena.addresses[At.OUT_LENGTH], NULL, length) ===
      1;
  }
}

/** CBC or no cipher, and then HMAC or CMAC. */
class SeparateCipher extends FramedCipher implements EspCipher {
  readonly #context: bigint;
  readonly #mac: bigint;
  readonly #isCmac: boolean;

  constructor(
    private readonly library: Libcrypto,
    private readonly random: RandomPool,
    sa: Layout,
    keys: EspKeys,
    seals: boolean,
  ) {
    super(sa);
    const { suite } = sa;
    this.#context = suite.cipher === "null" ? NULL : library.EVP_CIPHER_CTX_new();
    if (suite.cipher !== "null") {
      const aes = suite.keyBytes === 16 ? library.EVP_aes_128_cbc : library.EVP_aes_256_cbc;
      const method = (suite.cipher === "aes-cbc" ? aes : library.EVP_des_ede3_cbc)?.() ?? NULL;
      const key = this.stageKey(keys.encryption);
      must(method !== NULL && library.EVP_CipherInit_ex(this.#context, method, NULL, key, NULL, Number(seals)) === 1);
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
    const { random, sa: { arena, scratch, suite: { ivBytes } } } = this;
    const end = this.frame(at, payloadLength, nextHeader, sequence);
    if (ivBytes > 0) {
      if (random.used + ivBytes > RANDOM_BYTES) {
        crypto.getRandomValues(random.bytes);
        random.used = 0;
      }
      arena.copy(at + SPI_AND_SEQUENCE_BYTES, scratch + Scratch.RANDOM + random.used, ivBytes);
      random.used += ivBytes;
      this.#crypt(at, end);
    }
    this.#authenticate(at, end, sequence / 2 ** 32 | 0);
    arena.copy(end, scratch + Scratch.MAC, this.sa.format.icvBytes);
  }

  open(at: number, length: number, highSequence: number): number {
    const { arena, scratch, suite } = this.sa;
    const { headerBytes, icvBytes, blockBytes } = this.sa.format;
    const start = at + headerBytes;
    const end = at + length - icvBytes;
    const encrypted = suite.ivBytes > 0;
    if (end - start < TRAILER_BYTES || (encrypted && (end - start) % blockBytes !== 0)) return BAD_LENGTH;
    arena.copy(scratch + Scratch.ICV, end, icvBytes);
    this.#authenticate(at, end, highSequence);
    if (!this.matchesMac(scratch + Scratch.ICV)) return BAD_ICV;
    if (encrypted) this.#crypt(at, end);
    return this.readTrailer(start, end);
  }

  free(): void {
    const { library } = this;
    library.EVP_CIPHER_CTX_free(this.#context);
    (this.#isCmac ? library.CMAC_CTX_free : library.HMAC_CTX_free)(this.#mac);
  }

  #crypt(at: number, end: number): void {
    const { library, sa: { arena, arena: { addresses } } } = this;
    const start = at + this.sa.format.headerBytes;
    arena.point(At.IV, at + SPI_AND_SEQUENCE_BYTES);
    arena.point(At.DATA, start);
    must(library.EVP_CipherInit_ex(this.#context, NULL, NULL, NULL, addresses[At.IV], KEEP_DIRECTION) === 1);
    must(library.EVP_Cipher(this.#context, addresses[At.DATA], addresses[At.DATA], end - start) > 0);
  }

  /** Leaves the MAC in the scratch room. The high sequence bits borrow the ICV's place, so that one call covers all. */
  #authenticate(at: number, end: number, high: number): void {
    const { library, sa: { arena, arena: { addresses } } } = this;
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
