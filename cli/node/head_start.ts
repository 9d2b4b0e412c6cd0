/**
 * Starting a service takes about a second of CPU time, and traffic may be waiting for it. On a busy machine that second
 * would be spread over ten, so a process that a running node starts has a higher priority for a moment.
 */
const NICENESS = -15;
export const HEAD_START = 3000;
/** Without CAP_SYS_ADMIN, Linux takes one change of any autogroup in this time. */
const AUTOGROUP_PAUSE = 100;

/** A step fails if the process has ended, or without CAP_SYS_NICE. Neither is worth a word. */
function attempt(step: () => void): unknown {
  try {
    step();
  } catch (error) {
    return error;
  }
}

/** For a process that leads a session, which has a value of its own where Linux schedules by those. Later threads inherit. */
export function setNiceness(pid: number, ofThreads: number, ofSession: number): void {
  const { setPriority } = process.getBuiltinModule("node:os");
  attempt(() => {
    for (const { name } of Deno.readDirSync(`/proc/${pid}/task`)) attempt(() => setPriority(Number(name), ofThreads));
  });
  const failure = attempt(() => Deno.writeTextFileSync(`/proc/${pid}/autogroup`, `${ofSession}`, { create: false }));
  if (ofSession === 0 && (failure as { code?: string })?.code === "EAGAIN") {
    setTimeout(() => setNiceness(pid, ofThreads, ofSession), AUTOGROUP_PAUSE);
  }
}

export function giveHeadStart({ pid, status }: Deno.ChildProcess): void {
  const usual = process.getBuiltinModule("node:os").getPriority();
  setNiceness(pid, Math.min(usual, NICENESS), NICENESS);
  const timer = setTimeout(() => setNiceness(pid, usual, 0), HEAD_START);
  status.then(() => clearTimeout(timer));
}
