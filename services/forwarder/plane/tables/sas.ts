// What the fast path reads is copied out of the orders, whose shapes vary, so that optimised code meets only one.
import type { SaProfile, SaSpec } from "../orders.ts";
import { copyFormat, type EspFormat } from "../../packet/esp_format.ts";
import type { Cells } from "../../memory/cells.ts";
import type { EspCipher, MakeCipher } from "../environment.ts";
import { SequenceCounter } from "../../memory/ledger.ts";

/** A thread keeps this many ciphers. Each takes over a kilobyte, and only a few microseconds to make again. */
const MAX_CIPHERS = 2048;

/** The SAs of one suite and dialect share one profile, which is found here by its name. */
const profiles = new Map<string, SaProfile>();

export class Sa {
  readonly pair: number;
  /** The SPI as a signed 32-bit integer, which a Map holds without allocating. */
  readonly spi: number;
  readonly cell: number;
  readonly secret: string;
  readonly profile: SaProfile;
  readonly format: EspFormat;
  cipher: EspCipher | undefined;

  constructor({ pair, spi, cell, secret, profile }: SaSpec) {
    if (!profiles.has(profile.name)) profiles.set(profile.name, { ...profile, format: copyFormat(profile.format) });
    this.pair = pair;
    this.spi = spi | 0;
    this.cell = cell;
    this.secret = secret;
    this.profile = profiles.get(profile.name)!;
    this.format = this.profile.format;
  }
}

export class OutboundSa extends Sa {
  readonly counter: SequenceCounter;

  constructor(spec: SaSpec, cells: Cells) {
    super(spec);
    this.counter = new SequenceCounter(cells, spec.cell);
  }
}

/** Gives an SA its cipher when a packet comes, and takes the oldest back when there are too many. */
export class Ciphers {
  readonly #holders = new Set<Sa>();

  constructor(private readonly makeCipher: MakeCipher) {}

  /** The SA's cipher. It may be freed by the next call, so do not keep it. */
  of(sa: Sa): EspCipher {
    return sa.cipher ?? this.#make(sa);
  }

  free(sa: Sa): void {
    sa.cipher?.free();
    sa.cipher = undefined;
    this.#holders.delete(sa);
  }

  #make(sa: Sa): EspCipher {
    if (this.#holders.size === MAX_CIPHERS) this.free(this.#holders.values().next().value!);
    const { suite, dialect, format } = sa.profile;
    const [encryption, authentication] = sa.secret.split(" ").map((text) => Uint8Array.fromBase64(text));
    const keyed = { spi: sa.spi >>> 0, keys: { suite, encryption, authentication }, dialect, format };
    this.#holders.add(sa);
    return sa.cipher = this.makeCipher(keyed, sa instanceof OutboundSa ? "seal" : "open");
  }
}
