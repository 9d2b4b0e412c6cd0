import assert from "node:assert/strict";
import { hasAesInstructions } from "../../../services/forwarder/linux/crypto/processor.ts";
import { chooseCiphers } from "../../../services/forwarder/linux/crypto/cipher_choice.ts";
import { isInFipsMode, type Libcrypto, openLibcrypto } from "../../../services/forwarder/linux/crypto/libcrypto.ts";
import type { Log } from "../../../shared/runtime/context.ts";
import type { IpsecMb } from "../../../services/forwarder/linux/crypto/ipsec_mb.ts";
import { ipsecMbBuilds } from "./ipsec_mb_builds.ts";

const real = openLibcrypto()!;
const options = { ignore: !real || isInFipsMode(real) };

/** Chooses with the real library, some of whose functions are replaced. */
function choose(changes: Partial<Libcrypto> = {}, ipsecMb?: IpsecMb) {
  const lines: string[] = [];
  const write = (level: string) => (text: string, fields = {}) =>
    lines.push(`${level} ${text} ${JSON.stringify(fields)}`);
  const log = { info: write("info"), warn: write("warn") } as unknown as Log;
  return { ...chooseCiphers(log, { ...real, ...changes }, () => ipsecMb), log: lines.join("\n") };
}

Deno.test("the installed libcrypto passes the known-answer check of every suite", options, () => {
  const { portable, log, library } = choose();
  assert.deepEqual([portable, log.replace(/^info .*lacks AES.*/, "")], [[], ""]);
  assert.match(library, /^OpenSSL/);
});

Deno.test("a suite that libcrypto refuses at its first packet falls back, with a warning", options, () => {
  const { portable, log } = choose({ EVP_CipherUpdate: () => 0 });
  assert.deepEqual(portable, [10, 11]);
  assert.match(log, /^warn libcrypto fails the known-answer check.*aes128-ccm8/);
});

Deno.test("a suite that libcrypto computes wrongly falls back, though it opens what it has sealed", options, () => {
  assert.deepEqual(choose({ EVP_aes_256_cbc: real.EVP_aes_128_cbc }).portable, [9]);
});

Deno.test("a suite that accepts a damaged packet falls back", options, () => {
  const forgiving: Libcrypto["EVP_Cipher"] = (...args) => Math.max(0, real.EVP_Cipher(...args));
  assert.deepEqual(
    choose({ EVP_Cipher: forgiving, EVP_CipherFinal_ex: (...args) => real.EVP_CipherFinal_ex(...args) || 1 }).portable,
    [10, 11, 12, 13, 15, 65537],
  );
});

Deno.test("in FIPS mode AES-GCM stays with the provider, and what runs outside it is named", options, () => {
  const { portable, log, library } = choose({
    EVP_default_properties_is_fips_enabled: () => 1,
    EVP_CIPHER_meth_dup: () => assert.fail("the provider is bypassed"),
    EVP_des_ede3_cbc: null,
  });
  assert.deepEqual(portable, [2]);
  assert.match(log, /warn .*outside the FIPS module.*3des-cbc-sha1/);
  assert.match(library, /FIPS mode$/);
});

Deno.test(
  "ChaCha20-Poly1305 is left out where libcrypto lacks it, and is the fastest without libcrypto",
  options,
  () => {
    const { portable, chachaSpeed } = choose({ EVP_chacha20_poly1305: null });
    assert.deepEqual([portable, chachaSpeed], [[65537], "slow"]);
    assert.equal(chooseCiphers({ warn() {} } as never, null as never).chachaSpeed, "fastest");
  },
);

Deno.test("AES instructions are known from libcrypto's capabilities, or else from the kernel's", () => {
  const cases = [
    ["CPUINFO: OPENSSL_ia32cap=0xfffa32035f8bffff:0x840d19f4fbb", "", true],
    ["CPUINFO: OPENSSL_ia32cap=0xfdfa32015f8bffff:0x0 env:~0x200000200000000", "flags\t\t: fpu aes avx\n", false],
    ["CPUINFO: OPENSSL_armcap=0x81", "", false],
    ["CPUINFO: OPENSSL_armcap=0xbd", "", true],
    ["not available", "processor\t: 0\nFeatures\t: fp asimd evtstrm crc32 cpuid\n", false],
    ["not available", "Features\t: fp asimd aes pmull\n", true],
    ["CPUINFO: N/A", "", true],
  ] as const;
  for (const [libcrypto, kernel, expected] of cases) {
    assert.equal(hasAesInstructions(libcrypto, () => kernel), expected, `${libcrypto} ${kernel}`);
  }
});

for (const [name, ipsecMb] of ipsecMbBuilds) {
  Deno.test(`${name} takes AES-GCM, but not in FIPS mode`, options, () => {
    const { usesIpsecMb, library, log } = choose({}, ipsecMb);
    assert.deepEqual([usesIpsecMb, log], [true, ""]);
    assert.match(library, new RegExp(`^OpenSSL .*, with ${name.slice(0, 10)}\\.\\S+ for AES-GCM$`));
    assert.ok(!choose({ EVP_default_properties_is_fips_enabled: () => 1 }, ipsecMb).usesIpsecMb);
  });

  Deno.test(`${name} is not used if it is wrong, even in long packets alone`, options, () => {
    const leavesTheEnd = (least: bigint, crypt: IpsecMb["encrypt"]): IpsecMb["encrypt"] => (...args) =>
      crypt(...args.with(4, args[4] > least ? args[4] - 1n : args[4]) as typeof args);
    for (const least of [0n, 1000n]) {
      for (const call of ["encrypt", "decrypt"] as const) {
        const { usesIpsecMb, library, log } = choose({}, { ...ipsecMb, [call]: leavesTheEnd(least, ipsecMb[call]) });
        assert.equal(usesIpsecMb, false);
        assert.doesNotMatch(library, /ipsec-mb/);
        assert.match(log, /^warn ipsec-mb fails the known-answer check/);
      }
    }
  });
}
