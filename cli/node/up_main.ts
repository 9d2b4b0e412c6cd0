/** What `hipnet up` turns into once it has prepared the state directory. */
import { createLog } from "../../shared/runtime/log.ts";
import { shedMemory } from "../../shared/process/shed_memory.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { note, print } from "../console/output.ts";
import { joinAtStart, takeInvitation } from "../network/join_at_start.ts";
import { Supervisor } from "./supervisor.ts";
import { notifySystemd } from "./systemd_notify.ts";
import { lockState } from "./up_lock.ts";

/** An external bus or a hub may be away for long, and the host's boot must not wait for it. */
const NOTIFY_WITHIN = 60_000;

const [configuration, stateDirectory, hit, invitation] = Deno.args;
const state = new StateDirectory(stateDirectory);
const log = createLog("up", () => "info");
const toJoin = takeInvitation();
const overdue = setTimeout(notify, NOTIFY_WITHIN);

function notify(): void {
  clearTimeout(overdue);
  notifySystemd().catch((error) => log.warn("cannot report to systemd", { cause: causeOf(error) }));
}

try {
  const lock = await lockState(state);
  await new Supervisor(configuration, state.settings.read()!, lock).run(async () => {
    if (toJoin) await joinAtStart(toJoin, configuration, log);
    else print(`To let another host reach this one, run there:\n  ${invitation}`);
    log.info("hipnet ready", { hit });
    notify();
    shedMemory();
  });
  Deno.exit(0);
} catch (error) {
  if (!(error instanceof UserError)) throw error;
  note(error.message);
  Deno.exit(error.exitStatus);
}
