import { z } from "zod";

function problemWith(text: string): string | undefined {
  const url = URL.parse(text);
  if (!url?.hostname || !["nats:", "tls:"].includes(url.protocol)) {
    return 'is not a NATS URL; write it like "nats://127.0.0.1:4222" or "tls://nats.example.net:4222"';
  }
  if (url.username || url.password) {
    return 'holds a password; each service has its own, which "hipnet init --nats-users" prints';
  }
  const loopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname);
  if (url.protocol === "nats:" && !loopback) return "would carry keys over the network in clear text; use tls://";
}

const ServerUrl = z.string().trim().superRefine((text, context) => {
  const problem = problemWith(text);
  if (problem) context.addIssue(`the URL ${problem}`);
});

export const BusSection = z.strictObject({
  /** An external server, or the servers of a cluster. Without it the node has a private server. */
  url: z.union([ServerUrl, z.array(ServerUrl).min(1).max(16)]).optional(),
  /** The PEM file of the authority that signed the servers' certificates. */
  ca: z.string().min(1).optional(),
  /** This node's token in subjects. The default is chosen at the first start and kept. */
  node: z.string().regex(/^[A-Za-z0-9-]{1,63}$/, "must be 1 to 63 letters, digits or -").optional(),
});
