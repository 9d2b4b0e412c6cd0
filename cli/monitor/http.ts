import { parseAddress } from "../../shared/config/address.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { parseSearch } from "./device_list.ts";
import { METRICS_TYPE, renderMetrics } from "./metrics.ts";
import { CONTENT_SECURITY_POLICY, renderPage } from "./page.ts";
import type { Picture } from "./picture.ts";

export interface Listen {
  readonly hostname: string;
  readonly port: number;
}

export function parseListen(text: string): Listen {
  const parsed = parseAddress(text);
  if ("problem" in parsed || !parsed.port) {
    throw new UserError(
      `--http ${JSON.stringify(text)} is not ADDRESS:PORT; write it like 127.0.0.1:9139 or [::]:9139`,
      2,
    );
  }
  return { hostname: "host" in parsed ? parsed.host : parsed.address, port: parsed.port };
}

async function respond(request: Request, picture: Picture): Promise<Response> {
  const reply = (body: string, status: number, headers: Record<string, string> = {}): Response =>
    new Response(body, {
      status,
      headers: { "cache-control": "no-store", "x-content-type-options": "nosniff", ...headers },
    });
  if (!["GET", "HEAD"].includes(request.method)) return reply("The monitor only shows.\n", 405, { allow: "GET, HEAD" });
  const url = URL.parse(request.url);
  switch (url?.pathname) {
    case "/":
      return reply(renderPage(picture, parseSearch(url.searchParams)), 200, {
        "content-type": "text/html; charset=utf-8",
        "content-security-policy": CONTENT_SECURITY_POLICY,
      });
    case "/metrics":
      return reply(await renderMetrics(picture), 200, { "content-type": METRICS_TYPE });
    default:
      return reply("There is only / and /metrics.\n", 404);
  }
}

/** Serves the page and the metrics from the picture as it is. A request never reaches the bus. */
export function serve(listen: Listen, picture: Picture): Deno.HttpServer {
  try {
    return Deno.serve({ ...listen, onListen() {} }, (request) => respond(request, picture));
  } catch (error) {
    throw new UserError(
      `cannot listen on ${listen.hostname} port ${listen.port}: ${causeOf(error)}; give --http another`,
    );
  }
}
