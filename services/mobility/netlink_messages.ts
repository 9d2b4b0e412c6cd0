export * from "./host/netlink_messages.ts";
