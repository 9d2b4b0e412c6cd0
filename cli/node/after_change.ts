import { type Millis, seconds } from "../../shared/runtime/clock.ts";

/** The kernel tells nothing of a new mount, or of a move of a directory further up. */
const AT_THE_LATEST = seconds(30);

/**
 * Calls `action` once, `delay` after an entry of one of these directories has changed, and also without a change now
 * and then. If they cannot be watched, it calls it after `delay`. Returns the function that cancels it.
 */
export function afterChange(directories: string[], delay: Millis, action: () => void): () => void {
  let watcher: Deno.FsWatcher | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  let cancelled = false;
  const cancel = (): void => {
    cancelled = true;
    clearTimeout(timer);
    watcher?.close();
    watcher = undefined;
  };
  const actAfter = (wait: Millis): void => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      cancel();
      action();
    }, wait);
  };
  const changed = async (): Promise<void> => {
    const events = (watcher = Deno.watchFs(directories, { recursive: false }))[Symbol.asyncIterator]();
    while ((await events.next()).value?.kind === "access");
  };
  actAfter(AT_THE_LATEST);
  changed().catch(() => {}).then(() => cancelled || actAfter(delay));
  return cancel;
}
