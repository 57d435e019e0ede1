// Package software forwards multicast packets in Go, on any operating system.
//
// A [Forwarder] is an [mfib.ForwardingPlane] that does no I/O of its own: the
// host gives it packets with [Forwarder.Receive], and it sends through [Ports].
// Package afpacket does both on Linux.
//
// It starts no goroutine. With [Forwarder.Drain] in place of Serve, and a clock
// in [Config], the same calls always give the same packets and reports.
//
// # Hand-over
//
// While an entry has a NextIIF, both paths are open. An interface that only one
// of them serves gets all of that path's packets. One that both serve gets
// whichever copy of a packet comes first, so packets may be out of order while
// the old path is the slower. Copies are known by a digest that leaves out the
// TTL, the TOS, IP options and checksums, and are counted, so that packets which
// really are equal survive. An IPv4 packet may come whole on one path and in
// fragments on the other.
//
// The two paths can form a loop with other routers until the Asserts have been sent.
// Repeated packets whose TTL has fallen three times, by two or more, are dropped.
//
// The Arrived report waits until both paths have run in step for a fifth of
// [Config].PathSkew; for PathSkew if they do not, as when the old path is dead
// or the flow is slow; and for two to three times PathSkew if packets repeat,
// or up to seven times while their order or gaps differ between the paths.
// After the entry is rewritten, copies of what the old path has already
// delivered are suppressed for another PathSkew at most.
//
// Each packet then leaves exactly once, provided that:
//
//   - The paths' delays differ by no more than PathSkew, and by no more than
//     16,384 packets. [Limits].HandOverPackets bounds the sum over all flows.
//   - The new path brings nothing that the old one delivered before NextIIF was
//     set. Such a packet leaves twice.
//   - A path that reorders packets by more than a fifth of PathSkew, as an
//     upstream router may in its own hand-over, brings the late ones at the
//     stream's pace all along, and not after a pause.
//   - IPv4 packets that may be fragmented differ in their ID or in the first 256
//     bytes of their payload, or else count as equal.
//   - If packets repeat, both paths keep their order and lose none, and the
//     stream shows within PathSkew which copies belong together: by changes of
//     content that form no cycle, or by gaps between packets that vary far more
//     than the paths' delays do.
//
// No forwarder can do without the last. An evenly paced stream of equal packets
// looks the same whatever the paths' delays, and an evenly paced cycle looks the
// same at delays a whole period apart. The forwarder assumes the least difference
// that fits, which is right if the true one is under half a period. Otherwise the
// receiver sees the pattern go on unbroken, but with whole periods missing (the
// new path is faster) or added (it is slower), as many as fit the difference.
package software
