import type { Command } from "commander";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { parseListen, serve } from "../monitor/http.ts";
import { Picture } from "../monitor/picture.ts";
import { describe, Screen } from "../monitor/terminal.ts";
import { watch } from "../monitor/watch.ts";
import { note, print } from "../console/output.ts";

interface Options extends NodeOptions {
  readonly http?: string;
  readonly once?: true;
}

export function define(command: Command): void {
  command
    .option("--http <address:port>", "serve a web page and /metrics there, in place of the terminal view")
    .addOption(command.createOption("--once", "print the view once, with the rates of one second").conflicts("http"))
    .addOption(configOption())
    .action(monitor);
}

async function monitor({ config, http, once }: Options): Promise<void> {
  const listen = http === undefined ? undefined : parseListen(http);
  const picture = new Picture();
  const looks = watch(config, picture, { withMembers: listen !== undefined });
  await looks.next();

  if (once) {
    await looks.next();
    await looks.return(undefined);
    return print(describe(picture).join("\n"));
  }

  if (listen) {
    serve(listen, picture);
    note(`serving http://${http}/ and http://${http}/metrics`);
  }
  using screen = !listen && Deno.stdout.isTerminal() ? new Screen() : undefined;
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    Deno.addSignalListener(signal, () => {
      screen?.[Symbol.dispose]();
      Deno.exit();
    });
  }
  do {
    if (screen) screen.show(picture);
    else if (!listen) print(describe(picture).join("\n"));
  } while (!(await looks.next()).done);
}
