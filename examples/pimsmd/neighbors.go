package main

import (
	"fmt"
	"net/netip"
	"time"
)

type neighborRow struct {
	Interface string     `json:"interface"`
	Address   netip.Addr `json:"address"`
	Uptime    int64      `json:"uptime_seconds"`
	// Expires is absent if the neighbor never times out, and DRPriority if it
	// sends none.
	Expires     *int64       `json:"expires_seconds,omitempty"`
	DRPriority  *uint32      `json:"dr_priority,omitempty"`
	DR          bool         `json:"dr"`
	Secondaries []netip.Addr `json:"secondary_addresses,omitempty"`
}

func (d *daemon) neighbors(yield func(neighborRow) bool) {
	for _, s := range d.stacks {
		names := s.linkNames()
		for _, n := range s.router.Neighbors() {
			row := neighborRow{
				Interface: names.of(n.IfIndex), Address: n.Addr, Uptime: seconds(time.Since(n.Since)),
				DR: n.DR, Secondaries: n.Hello.Addresses,
			}
			if !n.Expires.IsZero() {
				row.Expires = new(seconds(time.Until(n.Expires)))
			}
			if n.Hello.HasDRPriority {
				row.DRPriority = &n.Hello.DRPriority
			}
			if !yield(row) {
				return
			}
		}
	}
}

func (neighborRow) header() []string {
	return []string{"Interface", "Neighbor", "Uptime", "Expires", "Priority", "DR"}
}

func (r neighborRow) cells() []string {
	expires, priority, dr := "never", "", "no"
	if r.Expires != nil {
		expires = clock(*r.Expires)
	}
	if r.DRPriority != nil {
		priority = fmt.Sprint(*r.DRPriority)
	}
	if r.DR {
		dr = "yes"
	}
	return []string{r.Interface, r.Address.String(), clock(r.Uptime), expires, priority, dr}
}
