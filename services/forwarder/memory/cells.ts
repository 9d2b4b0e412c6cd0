/**
 * The memory that all threads share, in cells: one for each association's ledger, each sequence counter and each replay
 * window. It grows by chunks. A typed array for each association would cost more than all that it holds.
 */

export const CELLS_PER_CHUNK = 256;
export const CELL_WORDS = 16;
/**
 * Each cell has this many further blocks of its own size, for a replay window's bits. They lie on different pages, so
 * that the blocks which a quiet SA never reaches cost no memory.
 */
export const EXTRA_BLOCKS = 16;
export const BLOCK_STRIDE = CELLS_PER_CHUNK * CELL_WORDS;

export function newChunk(): SharedArrayBuffer {
  return new SharedArrayBuffer((1 + EXTRA_BLOCKS) * BLOCK_STRIDE * 4);
}

export interface Chunk {
  readonly words: Int32Array;
  readonly numbers: Float64Array;
}

/** The chunks, as one thread sees them. */
export class Cells {
  readonly #chunks: Chunk[] = [];

  get size(): number {
    return this.#chunks.length * CELLS_PER_CHUNK;
  }

  add(memory: SharedArrayBuffer): void {
    this.#chunks.push({ words: new Int32Array(memory), numbers: new Float64Array(memory) });
  }

  chunkOf(cell: number): Chunk {
    return this.#chunks[Math.floor(cell / CELLS_PER_CHUNK)];
  }
}

/** One cell, which begins at `words[word]`, and so at `numbers[word >> 1]`. */
export class Cell {
  protected readonly words: Int32Array;
  protected readonly numbers: Float64Array;
  protected readonly word: number;

  constructor(cells: Cells, readonly cell: number) {
    ({ words: this.words, numbers: this.numbers } = cells.chunkOf(cell));
    this.word = cell % CELLS_PER_CHUNK * CELL_WORDS;
  }

  clear(): void {
    this.words.fill(0, this.word, this.word + CELL_WORDS);
  }
}
