/** The text of the systemd units that hipnet writes. */
import type { Settings } from "../../shared/config/settings.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { dirname, ROOT } from "../node/paths.ts";

export const UNIT = "hipnet.service";
export const UNIT_DIRECTORY = "/etc/systemd/system";

/** The first line of a unit that `hipnet install` has written. The Debian package looks for it too. */
export const INSTALL_MARK = '# Written by "hipnet install". Make changes with "systemctl edit hipnet".';

/** The `hipnet` that the user ran. That of an npm package is not in the copy of the sources that is running. */
export const EXECUTABLE: string = Deno.env.get("HIPNET_EXECUTABLE") ?? `${ROOT}/cli/hipnet`;

/** The Debian package has a unit, a manual and completions of its own. */
export const isDebianPackage: boolean = ROOT === "/usr/lib/hipnet";

/** One word of a setting, as systemd.syntax(7) quotes it. */
function quoted(word: string): string {
  if (/\p{Cc}/u.test(word)) throw new UserError(`${JSON.stringify(word)} has a control character; rename it`, 2);
  return /^[\w/.=:@+-]+$/.test(word) ? word : `"${word.replace(/["\\]/g, "\\$&").replaceAll("%", "%%")}"`;
}

/** The value of an `Exec` setting that runs hipnet. systemd takes few characters in the path of the program itself. */
export function commandLine(executable: string, ...args: string[]): string {
  return ["/bin/sh", executable, ...args].map((word) => quoted(word).replaceAll("$", "$$$$")).join(" ");
}

export interface UnitPlaces {
  readonly executable: string;
  readonly configuration: string;
  /** The programs that the node runs, which may be where systemd's PATH does not lead. */
  readonly programs: readonly string[];
}

/** Fits deploy/hipnet.service to where this host has hipnet and its files. */
export function nodeUnit(template: string, places: UnitPlaces, { state_dir, crypto }: Settings): string {
  const { executable, configuration, programs } = places;
  const written = [...new Set([dirname(configuration), state_dir, ...crypto.key_log ? [dirname(crypto.key_log)] : []])];
  const path = [...new Set(["/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin", ...programs.map(dirname)])];
  const usesTmp = [executable, ...written, ...programs].some((place) => /^(\/var)?\/tmp(\/|$)/.test(place));
  const values: Record<string, string> = {
    ExecStart: commandLine(executable, "up", "-c", configuration),
    ExecReload: commandLine(executable, "reload", "-c", configuration),
    ReadWritePaths: `${written.map(quoted).join(" ")}\nEnvironment=${quoted(`PATH=${path.join(":")}`)}`,
    PrivateTmp: usesTmp ? "no" : "yes",
  };
  const fitted = template.replace(/^(\w+)=.*/gm, (line, key) => key in values ? `${key}=${values[key]}` : line);
  return `${INSTALL_MARK}\n${fitted.replace("[Service]\n", "$&SyslogIdentifier=hipnet\n")}`;
}
