package mfibtest_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/pimsm/pimsm/mfib"
)

// mapPlane is about the least that an IPv6 forwarding plane can be. It holds no
// packets, ignores Notify and NextIIF, and does not throttle its reports.
type mapPlane struct {
	reports chan mfib.Report

	mu       sync.Mutex
	links    map[int]mfib.Interface
	entries  map[mfib.Flow]mfib.Entry
	activity map[mfib.Flow]mfib.Activity
	departed map[int][][]byte
}

func newMapPlane() *mapPlane {
	return &mapPlane{
		reports: make(chan mfib.Report, 4096), links: map[int]mfib.Interface{},
		entries: map[mfib.Flow]mfib.Entry{}, activity: map[mfib.Flow]mfib.Activity{}, departed: map[int][][]byte{},
	}
}

func (p *mapPlane) SetInterface(i mfib.Interface) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.links[i.Index] = i
	return nil
}

func (p *mapPlane) RemoveInterface(index int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, index)
	return nil
}

func (p *mapPlane) Write(updates []mfib.Update) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, u := range updates {
		if u.Delete {
			delete(p.entries, u.Flow)
			delete(p.activity, u.Flow)
		} else {
			p.entries[u.Flow] = mfib.Entry{IIF: u.IIF, OIFs: slices.Clone(u.OIFs)} // the slice is the caller's
		}
	}
}

func (p *mapPlane) ReadActivity(flows []mfib.Activity) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, f := range flows {
		if a, ok := p.activity[f.Flow]; ok {
			flows[i] = a
		}
	}
	return nil
}

func (p *mapPlane) Inject(packet []byte) error {
	p.Arrive(mfib.RegisterTunnel, slices.Clone(packet))
	return nil
}

// Serve delivers from a queue, as the router must not be called with p.mu held.
func (p *mapPlane) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	for {
		select {
		case r := <-p.reports:
			deliver([]mfib.Report{r})
		case <-ctx.Done():
			return nil
		}
	}
}

// Arrive is the data path.
func (p *mapPlane) Arrive(iif int, packet []byte) {
	const headerLen, hopLimit = 40, 7
	if len(packet) < headerLen || packet[0]>>4 != 6 || len(packet) != headerLen+int(binary.BigEndian.Uint16(packet[4:])) {
		return
	}
	flow := mfib.Flow{Source: netip.AddrFrom16([16]byte(packet[8:])), Group: netip.AddrFrom16([16]byte(packet[24:]))}
	report := func(kind mfib.ReportKind, packet []byte) {
		if iif != mfib.RegisterTunnel {
			select {
			case p.reports <- mfib.Report{Kind: kind, Flow: flow, IfIndex: iif, Packet: packet}:
			default: // reports may be lost
			}
		}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	_, known := p.links[iif]
	routable := flow.Source.IsGlobalUnicast() && flow.Group.IsMulticast() && packet[25]&0xf > 2
	// MLD is ICMPv6 behind a Hop-by-Hop header, and stays on its link.
	mld := packet[6] == 0 && len(packet) > headerLen && packet[headerLen] == 58
	if !routable || mld || !known && iif != mfib.RegisterTunnel {
		return
	}
	entry, ok := p.entries[flow]
	if !ok {
		report(mfib.NoEntry, nil)
		return
	}
	a := p.activity[flow]
	a.Flow = flow
	defer func() { p.activity[flow] = a }()
	if iif != entry.IIF {
		a.WrongInterface++
		report(mfib.WrongInterface, nil)
		return
	}
	a.Packets, a.Bytes = a.Packets+1, a.Bytes+uint64(len(packet))
	for _, oif := range entry.OIFs {
		switch out := slices.Clone(packet); {
		case out[hopLimit] <= 1:
		case oif == mfib.RegisterTunnel:
			report(mfib.Register, out)
		case len(out) <= p.links[oif].MTU:
			out[hopLimit]--
			p.departed[oif] = append(p.departed[oif], out)
		}
	}
}

// With Arrive, these make the plane its own [mfibtest.Harness].

func (p *mapPlane) Plane() mfib.ForwardingPlane { return p }

func (*mapPlane) Interfaces() [4]mfib.Interface {
	return [4]mfib.Interface{{Index: 1, MTU: 1500}, {Index: 2, MTU: 1500}, {Index: 3, MTU: 1500}, {Index: 4, MTU: 1280}}
}

func (p *mapPlane) Departed(ifIndex int) [][]byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer delete(p.departed, ifIndex)
	return p.departed[ifIndex]
}

// A plane of one's own, which is also the [mfibtest.Harness] that a test gives to
// [mfibtest.Run].
func Example() {
	flow := mfib.Flow{Source: netip.MustParseAddr("2001:db8::1"), Group: netip.MustParseAddr("ff0e::1")}
	packet := slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, 59, 64}, flow.Source.AsSlice(), flow.Group.AsSlice())

	plane := newMapPlane()
	for _, link := range plane.Interfaces() {
		if err := plane.SetInterface(link); err != nil {
			fmt.Println(err)
		}
	}
	plane.Arrive(1, packet)
	fmt.Println((<-plane.reports).Kind)
	plane.Write([]mfib.Update{{Entry: mfib.Entry{Flow: flow, IIF: 1, OIFs: []int{2}}}})
	plane.Arrive(1, packet)
	fmt.Println("hop limit", plane.Departed(2)[0][7])
	// Output:
	// no entry
	// hop limit 63
}
