import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { HIPNET } from "../../cli/sandbox/node.ts";

/** A directory of its own, to run commands in. */
export function workplace() {
  const cwd = Deno.makeTempDirSync();
  const run = async (...args: string[]) => {
    const { code, stdout, stderr } = await new Deno.Command(HIPNET, { args, cwd }).output();
    return { code, stdout: Buffer.from(stdout).toString(), stderr: Buffer.from(stderr).toString() };
  };
  const node = (...args: string[]) => run(...args, "-c", "hipnet.toml");
  const refuses = async (code: number, cause: RegExp, ...args: string[]) => {
    const outcome = await node(...args);
    assert.deepEqual([outcome.code, outcome.stdout], [code, ""], outcome.stderr);
    assert.match(outcome.stderr, new RegExp(`^hipnet: .*${cause.source}.*\n$`));
  };
  const file = `${cwd}/hipnet.toml`;
  return { cwd, file, run, node, refuses, [Symbol.dispose]: () => Deno.removeSync(cwd, { recursive: true }) };
}
