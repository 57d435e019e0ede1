package mfibtest

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/mld"
)

func forward(r *router) {
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b, r.d}})
	// Equal packets are packets too.
	sent := append(series(0, 20), 7, 7)
	r.send(r.a, sent...)
	r.expect(outputs{r.b: sent, r.d: sent})
	for _, oif := range []int{r.b, r.d} {
		r.expectBytes("the forwarded packet", r.departed(oif, r.flow)[0], packet(r.flow, arrivalTTL-1, 0))
	}
	r.expectNoReport(mfib.NoEntry, mfib.WrongInterface, mfib.Register, mfib.Arrived)
}

func rewrite(r *router) {
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}})
	r.send(r.a, 1)
	r.settle()
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.c}})
	r.send(r.a, 2)
	r.settle()
	r.write(mfib.Entry{Flow: r.flow, IIF: r.b, OIFs: []int{r.a, r.c}})
	r.send(r.a, 3)
	r.send(r.b, 4)
	r.expect(outputs{r.a: {4}, r.b: {1}, r.c: {2, 4}})
}

func batch(r *router) {
	updates := []mfib.Update{
		{Entry: mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}}},
		{Entry: mfib.Entry{Flow: r.flow}, Delete: true},
		{Entry: mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.c}}},
	}
	// Others share its source or its group.
	sameGroup, last := r.nthFlow(2, 1), r.nthFlow(1, 500)
	updates = append(updates, mfib.Update{Entry: mfib.Entry{Flow: sameGroup, IIF: r.a, OIFs: []int{r.d}}})
	for group := 2; group <= 500; group++ {
		updates = append(updates, mfib.Update{Entry: mfib.Entry{Flow: r.nthFlow(1, group), IIF: r.a, OIFs: []int{r.b}}})
	}
	r.update(updates...)
	r.send(r.a, 1)
	r.expect(outputs{r.c: {1}})
	for flow, oif := range map[mfib.Flow]int{sameGroup: r.d, last: r.b} {
		r.flow = flow
		r.send(r.a, 2)
		r.expect(outputs{oif: {2}})
	}
}

func deleteEntry(r *router) {
	gone := mfib.Update{Entry: mfib.Entry{Flow: r.flow}, Delete: true}
	r.update(gone)
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}})
	r.update(gone, gone)
	r.send(r.a, 1)
	r.expectReport(r.a, mfib.NoEntry)
	r.expect(nil)
}

func acceptNone(r *router) {
	r.write(mfib.Entry{Flow: r.flow, OIFs: []int{r.d}})
	for _, in := range []int{mfib.RegisterTunnel, r.a, r.b, r.c} {
		r.send(in, 1)
	}
	r.expect(nil)
	r.expectNoReport(mfib.NoEntry)
}

func expiredTTL(r *router) {
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}})
	for _, ttl := range []uint8{0, 1, 2, 255} {
		r.arrive(r.a, packet(r.flow, ttl, int(ttl)))
	}
	r.expect(outputs{r.b: {2, 255}})
}

func smallMTU(r *router) {
	const mtu = 1280
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b, r.d}})
	h := header(r.flow, arrivalTTL)
	h.DontFragment = true
	r.arrive(r.a, udp(h, mtu, 1))
	r.arrive(r.a, udp(h, mtu+1, 2))
	r.expect(outputs{r.b: {1, 2}, r.d: {1}})
	if r.Family == wire.IPv6 {
		return
	}
	whole := udp(header(r.flow, arrivalTTL), 1500, 3)
	r.arrive(r.a, slices.Clone(whole))
	r.settle()
	var joined []byte
	for _, p := range r.departed(r.d, r.flow)[1:] {
		if h, _ := inet.Parse(p); len(p) > mtu || !h.Fragment || h.TTL != arrivalTTL-1 {
			r.t.Fatalf("a fragment has %d bytes and the header %+v", len(p), h)
		}
		joined = append(joined, p[inet.IPv4HeaderLen:]...)
	}
	r.expectBytes("the payload of the fragments", joined, whole[inet.IPv4HeaderLen:])
}

// Link-local groups and sources and membership messages are no flows.
func linkLocal(r *router) {
	local := mfib.Flow{Source: r.flow.Source, Group: netip.MustParseAddr("ff02::fb")}
	fromLocal := mfib.Flow{Source: netip.MustParseAddr("fe80::7"), Group: r.flow.Group}
	h := header(r.flow, 1)
	// An MLDv1 or IGMPv2 report goes to the group that it is about.
	h.Protocol = inet.ProtoICMPv6
	encode, version := mld.Append, 1
	if r.Family == wire.IPv4 {
		local.Group, fromLocal.Source = netip.MustParseAddr("224.0.0.251"), netip.MustParseAddr("169.254.0.7")
		h.Protocol, encode, version = inet.ProtoIGMP, igmp.Append, 2
	}
	body, err := encode(nil, &gmp.Report{Version: version, Group: h.Dst}, h.Src, h.Dst)
	if err != nil {
		r.t.Fatalf("encoding a report: %v", err)
	}
	if r.Family == wire.IPv4 {
		r.arrive(r.a, append(inet.AppendHeader(nil, h, len(body)), body...))
	} else {
		r.arrive(r.a, inet.AppendWithRouterAlert(nil, h, body))
	}
	r.arrive(r.a, packet(local, arrivalTTL, 1))
	r.arrive(r.a, packet(fromLocal, arrivalTTL, 1))
	for _, r.flow = range []mfib.Flow{r.flow, local, fromLocal} {
		r.expect(nil)
		r.expectNoReport(mfib.NoEntry)
	}
}

func removeInterface(r *router) {
	link := r.harness.Interfaces()[1]
	remove := func() {
		r.call("RemoveInterface", func() error { return r.plane.RemoveInterface(link.Index) })
		r.links = slices.DeleteFunc(r.links, func(i int) bool { return i == link.Index })
	}
	towards := mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b, r.c}}
	r.write(towards)
	remove()
	r.send(r.a, 1)
	r.expect(outputs{r.c: {1}})

	r.setInterface(link)
	r.write(towards)
	r.setInterface(link) // which changes nothing
	r.send(r.a, 2)
	r.expect(outputs{r.b: {2}, r.c: {1, 2}})

	r.write(mfib.Entry{Flow: r.flow, IIF: r.b, OIFs: []int{r.c}})
	remove()
	r.send(r.b, 3)
	r.expect(outputs{r.b: {2}, r.c: {1, 2}})
}

func activity(r *router) {
	read := func() mfib.Activity {
		r.settle()
		absent := mfib.Activity{Flow: r.nthFlow(1, 2), Packets: 77}
		flows := []mfib.Activity{absent, {Flow: r.flow}}
		r.call("ReadActivity", func() error { return r.plane.ReadActivity(flows) })
		if flows[0] != absent {
			r.t.Fatalf("ReadActivity changed a flow without an entry to %+v", flows[0])
		}
		return flows[1]
	}
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a})
	r.send(r.a, 1, 2, 3)
	first := read()
	counts := first.Packets != 0 || first.LastUsed.IsZero()
	expect := func(a mfib.Activity, packets, wrong uint64) {
		r.t.Helper()
		if counts && (a.Packets != packets || a.Bytes != packets*packetSize || a.WrongInterface != wrong) {
			r.t.Fatalf("the activity is %+v, want %d packets of %d bytes, and %d on a wrong interface", a, packets, packetSize, wrong)
		}
	}
	expect(first, 3, 0)

	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b, r.c}})
	r.send(r.b, 4, 5)
	second := read()
	expect(second, 3, 2)
	if !second.LastUsed.Equal(first.LastUsed) {
		r.t.Fatalf("LastUsed went from %v to %v without an accepted packet", first.LastUsed, second.LastUsed)
	}

	r.send(r.a, 6)
	expect(read(), 4, 2)
	if !first.LastUsed.IsZero() {
		r.await("LastUsed to advance", func() bool {
			r.send(r.a, 7)
			return read().LastUsed.After(first.LastUsed)
		})
	}

	r.update(mfib.Update{Entry: mfib.Entry{Flow: r.flow}, Delete: true}, mfib.Update{Entry: mfib.Entry{Flow: r.flow, IIF: r.a}})
	expect(read(), 0, 0)
}
