import { parseHostName } from "../../shared/config/address.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { parseIp } from "../../shared/net/ip.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import type { Log } from "../../shared/runtime/context.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { type LsiEntry, type LsiJournal, MAX_LSIS } from "./lsi_table.ts";

const FORMAT_VERSION = 1;
const MAX_LINES = 2 * MAX_LSIS;
const MAX_HEADER_BYTES = 64;
const NEWLINE = 0x0a;

class OtherVersion extends UserError {}

const format = (entries: Iterable<LsiEntry>): string =>
  [...entries].map(({ lsi, hit, names }) => [lsi, hit, ...names].join(" ") + "\n").join("");

function parseLine(line: string): LsiEntry | undefined {
  const [lsiText, hitText = "", ...names] = line.trim().split(/\s+/);
  const [lsi, hit] = [parseIp(lsiText), parseHit(hitText)];
  return lsi && hit && { lsi, hit, names: names.flatMap((name) => parseHostName(name) ?? []) };
}

/**
 * The LSI journal as a text file: `hipnet-lsis VERSION GENERATION`, then lines of `LSI HIT [NAME...]`. An entry counts
 * once its newline is written, so a kill or a full disk cannot damage an earlier one. A new entry costs one append
 * however many there are, and the file is replaced atomically, under a new generation, when it has grown long.
 */
export class LsiFile implements LsiJournal {
  readonly #path: string;
  readonly #log: Log;
  #header = "";
  /** How much of this generation has been read. */
  #offset = 0;
  #lines = 0;
  /** The file lacks entries of this replica, or has damaged ones, so it must be written whole. */
  #outOfStep = false;
  #failing = false;
  #syncing = false;
  /** The file as the last update left it. */
  #stamp?: string;

  constructor(directory: string, log: Log) {
    this.#path = `${directory}/lsis`;
    this.#log = log;
  }

  /** Throws a UserError only for a file of another format version. Without the file, LSIs are given out all the same. */
  update(change: (unseen: LsiEntry[]) => LsiEntry[], all: () => Iterable<LsiEntry>): void {
    let changed = false;
    try {
      using lock = Deno.openSync(`${this.#path}.lock`, { write: true, create: true, mode: 0o600 });
      lock.lockSync(true);
      using file = Deno.openSync(this.#path, { read: true, write: true, create: true, mode: 0o600 });
      const unseen = this.#readNewEntries(file);
      changed = true;
      const added = change(unseen);
      if (this.#outOfStep || this.#lines + added.length > MAX_LINES) this.#replace([...all()]);
      else if (added.length > 0) this.#append(file, added);
      this.#failing = false;
      this.#stamp = stampOf(this.#path);
    } catch (error) {
      if (error instanceof OtherVersion) throw error;
      if (!this.#failing) this.#log.warn(`new LSIs are not being stored in ${this.#path}`, { cause: causeOf(error) });
      this.#failing = this.#outOfStep = true;
      if (!changed) change([]);
    }
  }

  isInStep(): boolean {
    return !this.#outOfStep && this.#stamp !== undefined && this.#stamp === stampOf(this.#path);
  }

  #readNewEntries(file: Deno.FsFile): LsiEntry[] {
    const [header] = new TextDecoder().decode(readAt(file, 0, MAX_HEADER_BYTES)).split("\n");
    const version = /^hipnet-lsis (\d+)\b/.exec(header)?.[1];
    if (version !== undefined && Number(version) !== FORMAT_VERSION) {
      throw new OtherVersion(
        `${this.#path} has format version ${version}, and this hipnet reads version ${FORMAT_VERSION}; ` +
          "use the hipnet that wrote it, or remove the file",
      );
    }
    const { size } = file.statSync();
    if (header !== this.#header || size < this.#offset) [this.#header, this.#offset, this.#lines] = [header, 0, 0];
    if (version === undefined) this.#outOfStep = true;

    const bytes = readAt(file, this.#offset, size - this.#offset);
    const whole = bytes.subarray(0, bytes.lastIndexOf(NEWLINE) + 1);
    const lines = new TextDecoder().decode(whole).split("\n").slice(this.#offset === 0 && version ? 1 : 0, -1);
    this.#offset += whole.length;
    this.#lines += lines.length;
    const entries = lines.flatMap((line) => parseLine(line) ?? []);
    if (entries.length < lines.length) {
      this.#log.warn(`skipped damaged lines of ${this.#path}`, { lines: lines.length - entries.length });
      this.#outOfStep = true;
    }
    return entries;
  }

  #append(file: Deno.FsFile, entries: LsiEntry[]): void {
    // Whatever follows the last newline is a write that was cut short.
    file.truncateSync(this.#offset);
    file.seekSync(this.#offset, Deno.SeekMode.Start);
    const bytes = new TextEncoder().encode(format(entries));
    for (let rest = bytes; rest.length > 0;) rest = rest.subarray(file.writeSync(rest));
    this.#offset += bytes.length;
    this.#lines += entries.length;
    this.#syncSoon();
  }

  #replace(entries: LsiEntry[]): void {
    const header = `hipnet-lsis ${FORMAT_VERSION} ${crypto.randomUUID().slice(0, 8)}`;
    const text = `${header}\n${format(entries)}`;
    replaceFile(this.#path, text);
    [this.#header, this.#offset, this.#lines, this.#outOfStep] = [header, text.length, entries.length, false];
  }

  /** Waiting for the disk would delay the first connection to each new name. */
  #syncSoon(): void {
    if (this.#syncing) return;
    this.#syncing = true;
    Deno.unrefTimer(setTimeout(async () => {
      this.#syncing = false;
      try {
        using file = await Deno.open(this.#path);
        await file.syncData();
      } catch {
        this.#outOfStep = true;
      }
    }, 200));
  }
}

function stampOf(path: string): string | undefined {
  try {
    const { ino, size, ctime } = Deno.statSync(path);
    return `${ino} ${size} ${ctime?.getTime()}`;
  } catch {
    return undefined;
  }
}

function readAt(file: Deno.FsFile, offset: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  file.seekSync(offset, Deno.SeekMode.Start);
  let filled = 0;
  for (let count; filled < length && (count = file.readSync(bytes.subarray(filled)));) filled += count;
  return bytes.subarray(0, filled);
}
