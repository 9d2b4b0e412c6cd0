import type { Log } from "../../../../shared/runtime/context.ts";
import { causeOf } from "../../../../shared/runtime/user_error.ts";
import type { IssuedSpis } from "../../control/machine.ts";

/** The peer of an older SA learns of its loss from the silence instead. */
const REMEMBERED_SPIS = 32_768;
const WORD_BYTES = 4;

/**
 * The newest inbound SPIs, in a file that outlives the process. They are no secret: each ESP packet shows its own.
 * The file is a ring of 32-bit words, whose first word is the index of the newest entry.
 */
export class IssuedSpiFile implements IssuedSpis {
  readonly #words = new Uint32Array(1 + REMEMBERED_SPIS);
  #file?: Deno.FsFile;

  constructor(path: string, private readonly log: Log) {
    this.#useFile(() => {
      this.#file = Deno.openSync(path, { read: true, write: true, create: true, mode: 0o600 });
      this.#file.readSync(new Uint8Array(this.#words.buffer));
    });
  }

  add(spi: number): void {
    if (this.has(spi)) return;
    const newest = this.#words[0] = this.#words[0] % REMEMBERED_SPIS + 1;
    this.#words[newest] = spi;
    this.#useFile(() => {
      for (const index of [newest, 0]) {
        this.#file?.seekSync(index * WORD_BYTES, Deno.SeekMode.Start);
        this.#file?.writeSync(new Uint8Array(this.#words.buffer, index * WORD_BYTES, WORD_BYTES));
      }
    });
  }

  has(spi: number): boolean {
    return spi > 0 && this.#words.includes(spi, 1);
  }

  #useFile(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.#file?.close();
      this.#file = undefined;
      this.log.warn("cannot store SPIs, so after a crash the peers on plain IP will be slower to reconnect", {
        cause: causeOf(error),
      });
    }
  }
}
