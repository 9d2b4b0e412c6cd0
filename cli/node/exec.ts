import { UserError } from "../../shared/runtime/user_error.ts";

/** Replaces this process with another program, which keeps its process ID and standard streams. */
export function exec(command: readonly string[], env: Record<string, string> = {}): never {
  for (const [name, value] of Object.entries(env)) Deno.env.set(name, value);
  const { symbols: libc } = Deno.dlopen("libc.so.6", { execv: { parameters: ["buffer", "buffer"], result: "i32" } });
  const words = command.map((word) => new TextEncoder().encode(`${word}\0`));
  const pointers = words.map((word) => Deno.UnsafePointer.value(Deno.UnsafePointer.of(word)));
  libc.execv(words[0], BigUint64Array.from([...pointers, 0n]));
  throw new UserError(`cannot run ${new TextDecoder().decode(words[0]).slice(0, -1)}`);
}
