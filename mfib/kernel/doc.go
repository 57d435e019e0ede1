// Package kernel forwards multicast in the Linux kernel, by ipmr for IPv4 and
// ip6mr for IPv6. It needs CAP_NET_ADMIN, CAP_NET_RAW and /dev/net/tun.
//
// A [Plane] owns one multicast routing table. The kernel empties the table when
// the plane is closed or its process dies.
//
// # The register tunnel
//
// Packets to be registered come up through a tun device, pimsm4-N or pimsm6-N.
// The kernel finishes their checksums and splits batches on the way, so offloads
// may stay on. An entry with Notify has the same device as a hidden output until
// its first packet. A firewall must let multicast be forwarded to it.
//
// The kernel's own register interface is never made, so the kernel decapsulates
// nothing. What the router injects leaves through a raw socket, which rp_filter
// does not affect.
//
// # Hand-over
//
// A kernel entry accepts one interface. So while a flow changes paths, and for
// [Config].PathSkew afterwards, its packets take a detour through a
// [software.Forwarder], which merges the paths. Then the flow returns to the
// kernel. Packets may be reordered at that moment.
//
// The hand-over is a plain one, and loses the packets in flight, in these cases:
//
//   - The plane falls 2,048 packets behind, because a flow is too fast for it.
//   - 128 flows are moving from one link to another already.
//   - Such a move has not ended after ten times PathSkew.
//   - The new link brings unsplit UDP batches (GSO).
//
// Netfilter sees injected and detoured packets in OUTPUT, not in FORWARD toward
// their real interface. Those from the new link also bypass PREROUTING.
//
// # The kernel's limits
//
//   - A table has room for [MaxInterfaces] links. In IPv6 their indexes must be
//     below 65,536.
//   - Four packets of a new flow are held until its entry is written. An
//     unanswered NoEntry is repeated after ten seconds.
//   - Each entry has at most one WrongInterface report in three seconds.
//   - NoEntry and WrongInterface reports have no TTL, and a packet with a TTL of 1
//     causes no Register or Arrived report.
//   - The kernel's time of last use includes packets from wrong interfaces, so
//     LastUsed is not set. So do its bytes: Bytes is the accepted packets' share.
//   - In IPv4, rp_filter applies to multicast. The strict setting drops a shared
//     tree's packets unless the route to their source uses the same link, and the
//     loose one if there is no such route. The plane logs both.
//   - A program on the router is a source only while IP_MULTICAST_LOOP or
//     IPV6_MULTICAST_LOOP is on, as it is by default.
package kernel
