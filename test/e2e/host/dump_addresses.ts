/** Dumps the addresses until the kernel has marked 10 dumps as interrupted, and prints how many of those it was given. */
import { NLM_F_DUMP, NLM_F_DUMP_INTR, Rtm } from "../../../shared/linux/netlink.ts";
import { NetlinkSocket } from "../../../shared/linux/netlink_socket.ts";

const netlink = new NetlinkSocket();
const exchange = netlink.exchange.bind(netlink);
let [marked, given] = [0, 0];

netlink.exchange = (...args) => {
  const result = exchange(...args);
  if (result.answers.some(({ flags }) => flags & NLM_F_DUMP_INTR)) marked++;
  return result;
};
while (marked < 10) {
  const answers = netlink.request("list addresses", Rtm.GETADDR, NLM_F_DUMP, new Uint8Array(8));
  if (answers.some(({ flags }) => flags & NLM_F_DUMP_INTR)) given++;
}
console.log(given);
