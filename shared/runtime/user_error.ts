/** A failure that the user can act on. It is shown as one line, with the cause and the fix, and no stack. */
export class UserError extends Error {
  /** 1 for a failure, 2 for wrong usage or configuration. */
  readonly exitStatus: 1 | 2;

  constructor(message: string, exitStatus: 1 | 2 = 1) {
    super(message);
    this.exitStatus = exitStatus;
  }
}

/** An error's message, without the operation and path that Deno appends to the system's words. */
export function causeOf(error: unknown): string {
  return (error instanceof Error ? error.message : String(error)).replace(/ \(os error \d+\).*/s, "");
}
