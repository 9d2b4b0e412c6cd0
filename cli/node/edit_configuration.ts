import { Buffer } from "node:buffer";
import { dirname } from "node:path";
import { loadSettings, parseSettings } from "../../shared/config/load.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { decodeText, encodingOf } from "../../shared/config/text_file.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { note } from "../console/output.ts";
import { NotRunning } from "../client/running_node.ts";
import { applySettings } from "./apply.ts";
import { changedKeys } from "./changes.ts";
import { canGiveFiles } from "./privileges.ts";

/** Edits text in such a way that every byte outside the edit stays, whatever the file's encoding. */
function inSameEncoding(bytes: Uint8Array, edit: (text: string) => string): Uint8Array {
  const encoding = encodingOf(bytes);
  const units = encoding === "utf-8" ? "latin1" : "utf16le";
  const ordered = (buffer: Buffer): Buffer => encoding === "utf-16be" ? buffer.swap16() : buffer;
  const [, mark, text] = /^(\xef\xbb\xbf|\ufeff|)(.*)$/s.exec(ordered(Buffer.from(bytes)).toString(units))!;
  return ordered(Buffer.from(mark + edit(text), units));
}

/** Changes the file if the result is valid, and applies it if the node is running. */
export async function editConfiguration(
  file: string,
  edit: (text: string, settings: Settings) => string,
): Promise<Record<"before" | "after", Settings>> {
  loadSettings(file);
  const path = Deno.realPathSync(file);
  // The file itself is replaced, so a lock on it would not keep a second editor out.
  using lock = Deno.openSync(dirname(path));
  lock.lockSync(true);
  const before = loadSettings(file);
  const edited = inSameEncoding(Deno.readFileSync(path), (text) => edit(text, before));
  let settings: Settings;
  try {
    settings = parseSettings(decodeText(file, edited), file);
  } catch (error) {
    throw new UserError(`${causeOf(error).slice(file.length).replace(/^:\d+: /, "")} (${file} is unchanged)`, 2);
  }
  const { mode, uid, gid } = Deno.statSync(path);
  replaceFile(path, edited, { mode: (mode ?? 0o644) & 0o777, owner: canGiveFiles() ? { uid, gid } : undefined });
  try {
    const earlier = changedKeys(await applySettings(settings), before).filter((key) => key !== "bus");
    if (earlier.length > 0) note(`the file's earlier change of ${earlier.join(", ")} has been applied too`);
  } catch (error) {
    if (!(error instanceof NotRunning)) throw new UserError(`${file} is changed, but not applied: ${causeOf(error)}`);
    note("the node is not running; the change takes effect when it starts");
  }
  return { before, after: settings };
}
