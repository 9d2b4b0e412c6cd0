import assert from "node:assert/strict";

const [PTRACE_DETACH, PTRACE_SEIZE, PTRACE_O_TRACEEXIT] = [17, 0x4206, 0x40n];

/**
 * Kills a process with SIGKILL, but holds one of its threads just before its end, as a busy machine would. Its children
 * have then been told of its death, and still have it as their parent.
 */
export function killSlowly(pid: number): Disposable {
  const libc = Deno.dlopen("libc.so.6", {
    ptrace: { parameters: ["i32", "i32", "usize", "usize"], result: "isize" },
  });
  const thread = [...Deno.readDirSync(`/proc/${pid}/task`)].map(({ name }) => Number(name)).find((id) => id !== pid)!;
  assert.equal(libc.symbols.ptrace(PTRACE_SEIZE, thread, 0n, PTRACE_O_TRACEEXIT), 0n);
  Deno.kill(pid, "SIGKILL");
  return {
    [Symbol.dispose]: () => {
      assert.equal(libc.symbols.ptrace(PTRACE_DETACH, thread, 0n, 0n), 0n);
      libc.close();
    },
  };
}
