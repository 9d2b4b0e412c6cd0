import type { Planes } from "./machine.ts";
import { Cell, Cells, CELLS_PER_CHUNK, newChunk } from "../memory/cells.ts";

/** Hands out cells of shared memory. One that is given back is reused only when no packet thread can still be using it. */
export class CellPool {
  readonly cells = new Cells();
  readonly #free: number[] = [];
  #returned: number[] = [];
  /** The returned cells that wait for every thread to answer a "mark" order, and how many threads have yet to. */
  #marked: { cells: number[]; threads: number } | undefined;

  constructor(private readonly planes: Planes) {}

  take(): number {
    if (this.#free.length === 0) {
      const memory = newChunk();
      this.cells.add(memory);
      this.planes.tellAll({ kind: "chunk", memory });
      for (let i = 1; i <= CELLS_PER_CHUNK; i++) this.#free.push(this.cells.size - i);
    }
    const cell = this.#free.pop()!;
    new Cell(this.cells, cell).clear();
    return cell;
  }

  giveBack(cell: number): void {
    this.#returned.push(cell);
  }

  /** Called once the threads have been told to let go of the cells that were given back. */
  mark(): void {
    if (this.#marked || this.#returned.length === 0) return;
    this.#marked = { cells: this.#returned, threads: this.planes.count };
    this.#returned = [];
    this.planes.tellAll({ kind: "mark" });
  }

  /** One more packet thread has answered the "mark" order. */
  threadPassedMark(): void {
    if (!this.#marked || --this.#marked.threads > 0) return;
    for (const cell of this.#marked.cells) this.#free.push(cell);
    this.#marked = undefined;
    this.mark();
  }
}
