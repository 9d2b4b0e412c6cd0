/** The lifetime, in seconds, of an address that never expires: in a HIP locator (RFC 8046 §4) and in netlink alike. */
export const NEVER_EXPIRES = 0xffff_ffff;
