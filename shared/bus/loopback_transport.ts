const READ_BYTES = 64 * 1024;

/**
 * Carries the NATS library's bytes on a plain TCP connection of Deno's own. The library's transport would load Node's
 * streams, TLS, DNS and files into each service for that. It serves one connection.
 */
export class LoopbackTransport {
  readonly lang = "nats.js";
  readonly version = "hipnet";
  isClosed = false;
  closeError?: Error;
  readonly #closed = Promise.withResolvers<Error | void>();
  #connection?: Deno.TcpConn;
  readonly #unwritten: Uint8Array[] = [];
  #writing: Promise<void> = Promise.resolve();

  async connect({ hostname, port }: { hostname: string; port: number }): Promise<void> {
    const connection = await Deno.connect({ hostname, port });
    if (this.isClosed) return connection.close();
    this.#connection = connection;
    connection.setNoDelay(true);
  }

  async *[Symbol.asyncIterator](): AsyncIterableIterator<Uint8Array> {
    const buffer = new Uint8Array(READ_BYTES);
    try {
      for (let length; this.#connection && (length = await this.#connection.read(buffer));) {
        // Messages keep views of what the parser is given.
        yield buffer.slice(0, length);
      }
      this.#end();
    } catch (error) {
      this.#end(error as Error);
    }
  }

  send(bytes: Uint8Array): void {
    if (this.#connection && this.#unwritten.push(bytes) === 1) this.#writing = this.#write(this.#connection);
  }

  /** Without an error, what has been sent is written first. */
  async close(error?: Error): Promise<void> {
    if (!error) await this.#writing;
    this.#end(error);
  }

  disconnect(): void {
    this.#end();
  }

  closed(): Promise<Error | void> {
    return this.#closed.promise;
  }

  isEncrypted(): boolean {
    return false;
  }

  discard(): void {}

  async #write(connection: Deno.TcpConn): Promise<void> {
    try {
      for (const queue = this.#unwritten; queue.length > 0; queue.shift()) {
        for (let rest = queue[0]; rest.length > 0;) rest = rest.subarray(await connection.write(rest));
      }
    } catch {
      // The reader meets the same failure, after the server's last words.
    }
  }

  #end(error?: Error): void {
    if (this.isClosed) return;
    [this.isClosed, this.closeError] = [true, error];
    // The library takes an end for the loss of a connection, and so would hide why an attempt has failed.
    if (this.#connection) this.#closed.resolve(error);
    this.#connection?.close();
    this.#connection = undefined;
  }
}
