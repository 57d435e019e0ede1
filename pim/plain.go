package pim

import (
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
)

// plainFlow returns a host program's flow with its addresses as the router keeps
// them: without zones, and not IPv4-mapped.
func plainFlow(f mfib.Flow) mfib.Flow {
	return mfib.Flow{Source: inet.Plain(f.Source), Group: inet.Plain(f.Group)}
}

// plainPacket does the same for a received packet. The packet is the transport's,
// so one that needs a change is copied.
func plainPacket(p *Packet) *Packet {
	src, dst := inet.Plain(p.Src), inet.Plain(p.Dst)
	if src == p.Src && dst == p.Dst {
		return p
	}
	plain := *p
	plain.Src, plain.Dst = src, dst
	return &plain
}
