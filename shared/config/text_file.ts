import { causeOf, UserError } from "../runtime/user_error.ts";

export const MAX_CONFIGURATION_BYTES = 32 * 2 ** 20;

/** By the byte-order mark or, without one, by where the zero bytes of ASCII text fall. */
export function encodingOf([a, b, c, d]: Uint8Array): string {
  if ((a === 0xff && b === 0xfe && c === 0 && d === 0) || (a === 0 && b === 0)) return "utf-32";
  if ((a === 0xff && b === 0xfe) || b === 0) return "utf-16le";
  if ((a === 0xfe && b === 0xff) || a === 0) return "utf-16be";
  return "utf-8";
}

/** Decodes UTF-8 or UTF-16 as editors save them. Line ends are kept. */
export function decodeText(path: string, bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  if (encoding === "utf-32") throw new UserError(`${path}:1: the file is not UTF-8 or UTF-16; save it as UTF-8`, 2);
  const text = new TextDecoder(encoding).decode(bytes);
  // A byte of some code page does no harm in a comment.
  const line = text.split("\n").findIndex((line) => /^[^#]*\ufffd/.test(line)) + 1;
  if (line) throw new UserError(`${path}:${line}: this line is not ${encoding.toUpperCase()}; save it as UTF-8`, 2);
  return text;
}

export function readConfigurationText(path: string): string {
  let bytes: Uint8Array;
  try {
    const { isDirectory, size } = Deno.statSync(path);
    if (isDirectory) throw new UserError(`${path} is a directory; name the file, such as ${path}/hipnet.toml`, 2);
    if (size > MAX_CONFIGURATION_BYTES) throw new UserError(`${path} is larger than the limit of 32 MiB`, 2);
    bytes = Deno.readFileSync(path);
  } catch (error) {
    if (error instanceof UserError) throw error;
    if (error instanceof Deno.errors.NotFound) {
      throw new UserError(
        `${path} does not exist; "hipnet up" or "hipnet init" makes it, and -c FILE names another`,
        2,
      );
    }
    throw new UserError(`cannot read ${path}: ${causeOf(error)}`, 2);
  }
  return decodeText(path, bytes);
}
