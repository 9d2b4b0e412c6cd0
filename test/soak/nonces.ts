import { createView } from "@noble/hashes/utils.js";
import { readFrames } from "../../cli/decode/capture_file.ts";
import { disableOffloads, type Host, type Process } from "../e2e/lab/mod.ts";

const COOKED_HEADER_BYTES = 20;
const [UDP, ESP] = [17, 50];

/** Two SAs under different keys share a nonce and four bytes of ciphertext once in 2^32; this often means one key. */
const TOO_MANY_TO_BE_CHANCE = 3;

export interface NonceReport {
  packets: number;
  sas: number;
  repeats: string[];
}

/**
 * Finds a repeated (key, nonce) of AES-GCM from the wire alone. Under one SPI it is a repeated IV. One key under two
 * SPIs shows as equal ciphertext for equal IVs, since the packets of a connection all begin with the same ports.
 */
export function findRepeats(packets: Iterable<Uint8Array>): NonceReport {
  const ivsOf = new Map<number, Set<bigint>>();
  const spiOf = new Map<bigint, number>();
  const coincidences = new Map<string, number>();
  const repeats: string[] = [];
  let count = 0;
  for (const packet of packets) {
    count++;
    const [spi, iv, ciphertext] = [
      createView(packet).getUint32(0),
      createView(packet).getBigUint64(8),
      createView(packet).getUint32(16),
    ];
    const ivs = ivsOf.get(spi) ?? new Set();
    if (ivs.has(iv)) repeats.push(`SPI ${spi} used IV ${iv} twice`);
    ivsOf.set(spi, ivs.add(iv));

    const sealed = iv << 32n | BigInt(ciphertext);
    const other = spiOf.get(sealed) ?? spi;
    spiOf.set(sealed, spi);
    if (other === spi) continue;
    const pair = `SPIs ${other} and ${spi}`;
    coincidences.set(pair, (coincidences.get(pair) ?? 0) + 1);
    if (coincidences.get(pair) === TOO_MANY_TO_BE_CHANCE) repeats.push(`${pair} have the same key`);
  }
  return { packets: count, sas: ivsOf.size, repeats };
}

/** Records the start of every ESP packet that a host sends. */
export class NonceWatch {
  private constructor(readonly host: Host, readonly tcpdump: Process) {}

  static async start(host: Host): Promise<NonceWatch> {
    for (const link of host.links) await disableOffloads(link);
    // DNS, SSDP and PCP are the UDP that a node sends beside HIP and ESP.
    const filter = "esp or (udp and not port 53 and not port 1900 and not port 5351)";
    const tcpdump = host.spawn(`tcpdump -n -Z root -i any -y LINUX_SLL2 -Q out -s 96 -w sent.pcap ${filter}`);
    await tcpdump.waitFor(/listening on/);
    return new NonceWatch(host, tcpdump);
  }

  async finish(): Promise<NonceReport> {
    await this.tcpdump.stop("SIGINT");
    return findRepeats(espPackets(Deno.readFileSync(this.host.path("sent.pcap"))));
  }
}

function* espPackets(pcap: Uint8Array): Generator<Uint8Array> {
  let offset = 0;
  for (const { bytes } of readFrames((length) => pcap.subarray(offset, offset += length))) {
    const ip = bytes.subarray(COOKED_HEADER_BYTES);
    const isV4 = ip[0] >> 4 === 4;
    if (isV4 && createView(ip).getUint16(6) & 0x1fff) continue; // A later fragment.
    const [protocol, payload] = isV4 ? [ip[9], ip.subarray(4 * (ip[0] & 15))] : [ip[6], ip.subarray(40)];
    const esp = payload.subarray(protocol === UDP ? 8 : 0);
    // In UDP, an SPI of zero marks a HIP packet.
    if ([UDP, ESP].includes(protocol) && esp.length >= 20 && createView(esp).getUint32(0) !== 0) yield esp;
  }
}
