import { createView } from "@noble/hashes/utils.js";
import {
  ESP_HEADER_BYTES,
  type EspFault,
  type EspKeys,
  type EspPayload,
  EspTransform,
} from "../../shared/esp/esp_transform.ts";
import type { Dialect } from "../../shared/registry/dialects.ts";
import type { Announcement } from "./exchange.ts";
import type { Finding, Verdict } from "./report.ts";

interface Sa {
  readonly announcement: Announcement;
  /** The SA's keys, known once one of the candidates has opened a packet. */
  keys?: EspKeys;
  transform?: EspTransform;
  highest: number;
  failedSearches: number;
}

/** After this many packets that no key opens, only the likeliest key is tried. */
const MAX_SEARCHES = 4;
const MAX_SAS_PER_SPI = 16;
const SPI_BITS = 32;

export const formatSpi = (spi: number): string => spi.toString(16).padStart(8, "0");

/** Opens ESP packets under the SAs that HIP packets have announced. */
export class EspDecoder {
  /** An SPI is only unique to its receiver. The newest SA comes first. */
  readonly #sas = new Map<number, Sa[]>();

  constructor(readonly dialect: Dialect) {}

  add(announcement: Announcement): void {
    const others = (this.#sas.get(announcement.spi) ?? []).filter((sa) => sa.transform || sa.announcement.authentic);
    this.#sas.set(
      announcement.spi,
      [{ announcement, highest: 0, failedSearches: 0 }, ...others].slice(0, MAX_SAS_PER_SPI),
    );
  }

  knows(spi: number): boolean {
    return this.#sas.has(spi);
  }

  /** The keys that have opened a packet with this SPI. */
  keys(spi: number): EspKeys | undefined {
    return this.#sas.get(spi)?.[0].keys;
  }

  decode(packet: Uint8Array, cut: boolean): Finding {
    const finding = (verified: Verdict, more: Partial<Finding>): Finding => (
      { type: "ESP", verified, checks: { icv: verified }, length: packet.length, ...more }
    );
    if (packet.length < ESP_HEADER_BYTES) return finding(cut ? null : false, { problem: "shorter than an ESP header" });
    const spi = createView(packet).getUint32(0);
    const header = { spi: formatSpi(spi), sequence: createView(packet).getUint32(4) };
    const sas = this.#sas.get(spi) ?? [];
    if (cut) return finding(null, { ...header, problem: "cut short by the capture's snapshot length" });

    let fault: EspFault | undefined;
    for (const sa of sas) {
      const sequence = extend(header.sequence, sa.highest);
      const opened = this.#open(sa, packet, sequence);
      if (typeof opened === "string") {
        fault = opened;
        continue;
      }
      sa.highest = Math.max(sa.highest, sequence);
      const { nextHeader: next_header, payload } = opened;
      return finding(true, { ...header, ...ends(sa), sequence, suite: sa.transform!.suite.name, next_header, payload });
    }
    const keyed = sas.find(shouldHaveKeys);
    if (keyed) return finding(false, { ...header, ...ends(keyed), problem: fault === "bad-icv" ? undefined : fault });
    const original = this.#originalSpi(packet);
    if (original) return finding(false, { ...header, problem: `its SPI is a damaged ${formatSpi(original)}` });
    return finding(null, { ...header, ...sas[0] && ends(sas[0]), problem: "no key for this SPI" });
  }

  #open(sa: Sa, packet: Uint8Array, sequence: number): EspPayload | EspFault {
    const high = Math.floor(sequence / 2 ** 32);
    if (sa.transform) return sa.transform.open(packet, high);
    for (const keys of sa.announcement.exchange.candidateKeys(sa.announcement)) {
      const transform = new EspTransform(keys, this.dialect);
      const opened = transform.open(packet, high);
      if (opened === "bad-length") return opened;
      if (opened !== "bad-icv") {
        Object.assign(sa, { keys, transform });
        return opened;
      }
      if (sa.failedSearches >= MAX_SEARCHES) break;
    }
    sa.failedSearches++;
    return "bad-icv";
  }

  /** The SPI, one bit away, with which the packet is authentic. */
  #originalSpi(packet: Uint8Array): number | undefined {
    for (let bit = 0; bit < SPI_BITS; bit++) {
      const spi = (createView(packet).getUint32(0) ^ 1 << bit) >>> 0;
      for (const sa of this.#sas.get(spi) ?? []) {
        const mended = packet.slice();
        createView(mended).setUint32(0, spi);
        if (typeof this.#open(sa, mended, extend(createView(packet).getUint32(4), sa.highest)) !== "string") return spi;
      }
    }
  }
}

function shouldHaveKeys({ transform, announcement: { authentic, exchange } }: Sa): boolean {
  return transform !== undefined || (authentic && exchange.isLogged);
}

function ends({ announcement: { exchange, receiver } }: Sa): Pick<Finding, "sender" | "receiver"> {
  return { sender: exchange.peerOf(receiver), receiver };
}

/** The sequence number with these low bits that is nearest to the highest so far. */
function extend(low: number, highest: number): number {
  const nearest = highest + ((low - highest) | 0);
  return nearest < 0 ? low : nearest;
}

/**
 * Cuts a datagram into the packets that it will be on the wire. A capture on a sender or a virtual link shows a
 * batch from before UDP segmentation offload: equal segments, each with the same SPI and a later sequence number.
 */
export function splitSegments(datagram: Uint8Array): Uint8Array[] {
  const fields = createView(datagram);
  for (let size = 2 * ESP_HEADER_BYTES; size + ESP_HEADER_BYTES <= datagram.length; size += 4) {
    if (fields.getUint32(size) !== fields.getUint32(0)) continue;
    const step = (fields.getUint32(size + 4) - fields.getUint32(4)) >>> 0;
    if (step === 0 || step > 0xffff) continue;
    return Array.from(
      { length: Math.ceil(datagram.length / size) },
      (_, i) => datagram.subarray(i * size, (i + 1) * size),
    );
  }
  return [datagram];
}
