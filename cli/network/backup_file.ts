/** A backup is one line of JSON, and then the authority's SQLite database. */
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { z } from "zod";
import { HitSchema } from "../../shared/net/path.ts";
import { Name } from "../../shared/network/member.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

const FORMAT = "hipnet authority";
const VERSION = 1;

const Contents = z.object({
  network: HitSchema,
  name: Name,
  /** The host key of the hub, in PEM. Members call their hub by its HIT, so a successor needs it to be found. */
  key: z.string().optional(),
});
const Header = Contents.extend({ format: z.literal(FORMAT), version: z.int(), sha256: z.string() });

export type Backup = z.infer<typeof Contents> & { database: Uint8Array };

export function formatBackup({ database, ...contents }: Backup): Uint8Array {
  const header = { format: FORMAT, version: VERSION, ...contents, sha256: bytesToHex(sha256(database)) };
  return concatBytes(utf8ToBytes(`${JSON.stringify(header)}\n`), database);
}

export function parseBackup(bytes: Uint8Array, path: string): Backup {
  const refuse = (cause: string): never => {
    throw new UserError(`${path} ${cause}`, 2);
  };
  const end = bytes.indexOf(0x0a);
  let header: z.infer<typeof Header>;
  try {
    header = Header.parse(JSON.parse(new TextDecoder().decode(bytes.subarray(0, Math.max(end, 0)))));
  } catch {
    return refuse('was not made by "hipnet network backup"');
  }
  if (header.version !== VERSION) refuse("is from a newer hipnet; upgrade this host");
  const database = bytes.subarray(end + 1);
  if (bytesToHex(sha256(database)) !== header.sha256) refuse("is damaged or cut off: its checksum does not match");
  return { ...Contents.parse(header), database };
}
