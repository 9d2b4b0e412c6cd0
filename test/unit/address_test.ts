import assert from "node:assert/strict";
import { AddressSetting, parseAddress } from "../../shared/config/address.ts";
import { LsiPrefix } from "../../shared/config/sections/dns.ts";

Deno.test("an address is read in each of its spellings", () => {
  const spellings = {
    " 192.0.2.7 ": { address: "192.0.2.7" },
    "192.0.2.7:443": { address: "192.0.2.7", port: 443 },
    "2001:DB8:0::7": { address: "2001:db8::7" },
    "[2001:db8::7]": { address: "2001:db8::7" },
    "[2001:db8::7]:10500": { address: "2001:db8::7", port: 10500 },
    "Bob.Example.NET.": { host: "bob.example.net" },
    "bücher.example:1": { host: "xn--bcher-kva.example", port: 1 },
  };
  for (const [text, address] of Object.entries(spellings)) assert.deepEqual(parseAddress(text), address);
});

Deno.test("a wrong address or LSI prefix is refused with its cause", () => {
  const wrong = [
    [AddressSetting, /needs a port/, ["bob:0", "bob:65536", "bob:", "[::1]:x"]],
    [AddressSetting, /not an address or a host name/, [
      "",
      "192.0.2.256",
      "192.0.2",
      "192.0.2.0/24",
      "fe80::1%eth0",
      "a b",
    ]],
    [AddressSetting, /is a HIT/, ["2001:22::1"]],
    [AddressSetting, /not the address of one host/, ["0.0.0.0", "::", "ff02::1", "224.0.0.1"]],
    [LsiPrefix, /not an IPv4 prefix/, ["198.19.0.0", "10.0.0.0/31", "fd00::/16"]],
    [LsiPrefix, /write "10.1.0.0\/16"/, ["10.1.2.3/16"]],
    [LsiPrefix, /cannot be routed/, ["127.0.0.0/16"]],
  ] as const;
  for (const [schema, cause, texts] of wrong) {
    for (const text of texts) assert.match(schema.safeParse(text).error?.issues[0].message ?? "accepted", cause, text);
  }
});
