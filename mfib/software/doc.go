// Package software forwards multicast packets in Go, on any operating system.
//
// A [Forwarder] is an [mfib.ForwardingPlane] that does no I/O of its own: the
// host gives it packets with [Forwarder.Receive], and it sends through [Ports].
// Package afpacket does both on Linux.
//
// It starts no goroutine. With [Forwarder.Drain] in place of Serve, and a clock
// in [Config], the same calls always give the same packets and reports.
package software
