/** What a UPnP Internet Gateway Device is sent, and what it answers: its description, and SOAP. No I/O. */
import { type Document, DOMParser, type Element } from "@xmldom/xmldom";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import { urlOn } from "./ssdp.ts";

const CONNECTION_SERVICE = /^urn:schemas-upnp-org:service:WAN(IP|PPP)Connection:[1-9]$/;
/** A router lists a service for each kind of uplink that it could have. */
const MAX_SERVICES = 4;

export interface ConnectionService {
  readonly type: string;
  readonly control: URL;
}

/** The gateway has refused an action, with one of UPnP's error codes. */
export class UpnpRefusal extends Error {
  constructor(readonly code: number) {
    super(`refused with error ${code}`);
  }
}

function parse(xml: string): Document {
  try {
    return new DOMParser({ onError() {} }).parseFromString(xml.trim(), "text/xml");
  } catch {
    throw new Error("its answer is not XML");
  }
}

function textOf(parent: Document | Element, name: string): string | undefined {
  return parent.getElementsByTagNameNS("*", name).item(0)?.textContent?.trim();
}

export function readDescription(xml: string, location: URL): ConnectionService[] {
  const gateway = location.hostname as IpAddress;
  const document = parse(xml);
  const base = urlOn(gateway, textOf(document, "URLBase") || location.href);
  return [...document.getElementsByTagNameNS("*", "service")].flatMap((service) => {
    const [type = "", control] = [textOf(service, "serviceType"), textOf(service, "controlURL")];
    return CONNECTION_SERVICE.test(type) && control ? { type, control: urlOn(gateway, control, base) } : [];
  }).slice(0, MAX_SERVICES);
}

/** The values are this host's own numbers and addresses, which need no escaping. */
export function soapRequest(type: string, action: string, values: Record<string, string | number>): string {
  const fields = Object.entries(values).map(([name, value]) => `<${name}>${value}</${name}>`).join("");
  return '<?xml version="1.0"?>\n<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" ' +
    's:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/">' +
    `<s:Body><u:${action} xmlns:u="${type}">${fields}</u:${action}></s:Body></s:Envelope>\n`;
}

/** Returns the reader of the answer's fields, or throws its error. */
export function readSoapResponse(status: number, xml: string): (field: string) => string | undefined {
  if (status === 200) return (field) => textOf(parse(xml), field);
  const code = status === 500 ? textOf(parse(xml), "errorCode") ?? "" : "";
  throw /^\d{3}$/.test(code) ? new UpnpRefusal(Number(code)) : new Error(`refused with HTTP status ${status}`);
}
