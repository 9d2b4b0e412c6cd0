/** The bit for AES in each of libcrypto's words of capabilities: AES-NI, and the AES of ARMv8. */
const aesBits: Record<string, bigint> = { ia32cap: 57n, armcap: 2n };

function kernelCpuInfo(): string {
  try {
    return Deno.readTextFileSync("/proc/cpuinfo");
  } catch {
    return "";
  }
}

/** The processor's features that the kernel reports, if it reports any. */
export function processorFlags(kernelInfo: string = kernelCpuInfo()): string[] | undefined {
  return kernelInfo.match(/^(?:flags|Features)\s*:(.*)$/m)?.[1].split(" ");
}

/**
 * Whether AES runs on the processor's own instructions. libcrypto's word comes first, since OPENSSL_ia32cap and
 * OPENSSL_armcap can mask what the kernel reports. A processor that neither describes is taken to have them.
 */
export function hasAesInstructions(libcryptoInfo: string, readKernelInfo: () => string = kernelCpuInfo): boolean {
  const [, name, word] = libcryptoInfo.match(/OPENSSL_(ia32cap|armcap)=(0x[0-9a-f]+)/) ?? [];
  if (name) return (BigInt(word) >> aesBits[name] & 1n) === 1n;
  return processorFlags(readKernelInfo())?.includes("aes") ?? true;
}
