import { causeOf, UserError } from "../runtime/user_error.ts";

export interface FileAccess {
  /** The default is 0o600. */
  readonly mode?: number;
  readonly owner?: { readonly uid: number | null; readonly gid: number | null };
}

/** Replaces a file so that a full disk, a kill or a power cut leaves the old content or the new, never a part. */
export function replaceFile(
  path: string,
  content: string | Uint8Array,
  { mode = 0o600, owner }: FileAccess = {},
): void {
  const draft = `${path}.${crypto.randomUUID().slice(0, 8)}.tmp`;
  try {
    using file = Deno.openSync(draft, { write: true, createNew: true, mode: 0o600 });
    let rest = typeof content === "string" ? new TextEncoder().encode(content) : content;
    while (rest.length > 0) rest = rest.subarray(file.writeSync(rest));
    Deno.chmodSync(draft, mode);
    if (owner) Deno.chownSync(draft, owner.uid, owner.gid);
    file.syncSync();
    Deno.renameSync(draft, path);
  } catch (error) {
    try {
      Deno.removeSync(draft);
    } catch {
      // It was never made.
    }
    const fix = error instanceof Deno.errors.PermissionDenied ? "; run this as root" : "";
    throw new UserError(`cannot write ${path}: ${causeOf(error)}${fix}`);
  }
}
