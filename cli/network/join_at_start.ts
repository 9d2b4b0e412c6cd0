import type { Log } from "../../shared/runtime/log.ts";
import { ROOT } from "../node/paths.ts";

export const JOIN_VARIABLE = "HIPNET_JOIN";

/** The wait between attempts doubles, in milliseconds. The host's network may come up long after hipnet. */
const wait = { first: 5000, longest: 600_000 };

/** Takes the invitation out of the environment, which the services would inherit. */
export function takeInvitation(): string | undefined {
  const invitation = Deno.env.get(JOIN_VARIABLE);
  Deno.env.delete(JOIN_VARIABLE);
  return invitation || undefined;
}

/** Returns after the first attempt. The command does the work, so that the supervisor need not hold its libraries. */
export async function joinAtStart(
  invitation: string,
  configuration: string,
  log: Log,
  delay = wait.first,
): Promise<void> {
  const args = ["join", "-", "-c", configuration];
  const child = new Deno.Command(`${ROOT}/cli/hipnet`, { args, stdin: "piped", stdout: "piped", stderr: "piped" })
    .spawn();
  await new Blob([invitation]).stream().pipeTo(child.stdin);
  const { success, stdout, stderr } = await child.output();
  const said = new TextDecoder().decode(success ? stdout : stderr).replace(/^hipnet: /gm, "").trim();
  if (success) return log.info(said);
  log.error(`did not join; trying again in ${delay / 1000} s`, { cause: said });
  setTimeout(() => joinAtStart(invitation, configuration, log, Math.min(2 * delay, wait.longest)), delay);
}
