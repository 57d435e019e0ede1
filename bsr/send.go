package bsr

import (
	"cmp"
	"hash/fnv"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// Greet sends each zone's last Bootstrap to new or restarted neighbors
// (RFC 5059 §3.5). The owner calls it only if this router would be the link's DR
// without them, and only after the triggered Hello.
func (e *Engine) Greet(now time.Time, on Interface, neighbors ...netip.Addr) {
	if !e.enter(now) || len(neighbors) == 0 {
		return
	}
	for _, z := range e.zones {
		if z.state == Elected && z.mustAskFirst() {
			z.originateSoon()
		}
		if !z.bsr.addr.IsValid() || z.last.BSR != z.bsr.addr || on.bounds(z.name) {
			continue
		}
		m := z.last.Bootstrap
		m.NoForward, m.Groups = true, z.scoped(m.Groups)
		e.send(on, e.family.AllPIMRouters(), &m)
		if e.set.sendUnicast {
			m.NoForward = false
			for _, neighbor := range neighbors {
				e.send(on, neighbor, &m)
			}
		}
	}
}

// Resend sends each zone's last Bootstrap on a link that has a new or restarted
// neighbor, as if it had only now arrived. Unlike a greeting, it is taken after
// start-up and is passed on, so it reaches all the routers that missed it for want of
// that neighbor. The owner calls it on every router, after the triggered Hello.
func (e *Engine) Resend(now time.Time, on Interface) {
	if !e.enter(now) || !e.deviations.On(deviation.ResendBootstrap) {
		return
	}
	for _, z := range e.zones {
		withheld := z.state == Elected && (z.elected.news || z.mustAskFirst())
		// A greeting has passed no RPF check, and may be of any age.
		fresh := !z.last.NoForward && e.now.Sub(z.last.until) < e.set.Period
		if !z.bsr.addr.IsValid() || z.last.BSR != z.bsr.addr || on.bounds(z.name) || on.Index == z.upstream || withheld || !fresh {
			continue
		}
		m := z.last.Bootstrap
		m.NoForward, m.Groups = false, z.scoped(m.Groups)
		e.send(on, e.family.AllPIMRouters(), &m)
	}
}

// scoped returns the ranges as a message of the zone must list them: for an
// admin-scope zone its own range comes first, with the Z bit (§3.3).
func (z *zone) scoped(groups []wire.BootstrapGroup) []wire.BootstrapGroup {
	if !z.name.IsValid() {
		return groups
	}
	list := []wire.BootstrapGroup{{GroupRange: wire.GroupRange{Prefix: z.name}}}
	for _, g := range groups {
		if g.Prefix == z.name {
			list[0] = g
		} else {
			list = append(list, g)
		}
	}
	list[0].AdminScope = true
	return list
}

// recentFragments are the digests of what a zone has lately forwarded.
type recentFragments struct {
	digests map[uint64]bool
	until   timer.Time
}

// maxRecentFragments bounds the digests, far above the fragments of a real message.
const maxRecentFragments = 1 << 13

// hasJustForwarded notes a fragment, and reports whether it is a repeat. Where
// routes to the BSR form a loop, each router in it passes the RPF check of the next,
// and a Bootstrap has no TTL to stop it. No BSR repeats itself this quickly.
func (z *zone) hasJustForwarded(m *wire.Bootstrap) bool {
	e, f := z.e, &z.forwarded
	if !e.deviations.On(deviation.ForwardBootstrapOnce) {
		return false
	}
	if e.now >= f.until || len(f.digests) == maxRecentFragments {
		*f = recentFragments{make(map[uint64]bool), e.now.Add(e.set.MinInterval / 10)}
	}
	b, err := wire.Append(nil, m, m.BSR, m.BSR)
	if err != nil {
		return false
	}
	h := fnv.New64a()
	h.Write(b)
	repeat := f.digests[h.Sum64()]
	f.digests[h.Sum64()] = true
	return repeat
}

// flood sends m wherever the zone has neighbors, back the way it came too (§3.4).
func (z *zone) flood(m *wire.Bootstrap) {
	for _, on := range z.e.host.Interfaces() {
		if on.HasNeighbors && !on.bounds(z.name) {
			z.e.send(on, z.e.family.AllPIMRouters(), m)
		}
	}
}

func (e *Engine) send(on Interface, dst netip.Addr, m *wire.Bootstrap) {
	for _, groups := range fragment(e.family, m, payloadLen(e.family, cmp.Or(on.MTU, 1500))) {
		part := *m
		part.Groups = groups
		e.host.SendBootstrap(on.Index, dst, &part)
	}
}

// payloadLen returns the longest PIM message that fits an MTU.
func payloadLen(f wire.Family, mtu int) int {
	if mtu = min(mtu, 0xffff); f == wire.IPv4 {
		return mtu - inet.IPv4HeaderLen
	}
	return mtu - inet.IPv6HeaderLen
}

// fragment divides the ranges of m, which may itself be a fragment, between
// messages of at most size bytes (§4.1.1). It splits a range only if no message
// could hold it. A size too small for one RP is exceeded.
func fragment(f wire.Family, m *wire.Bootstrap, size int) (parts [][]wire.BootstrapGroup) {
	groupLen, rpLen := f.BootstrapGroupLen(), f.BootstrapRPLen()
	length := func(groups ...wire.BootstrapGroup) (n int) {
		for _, g := range groups {
			n += groupLen + len(g.RPs)*rpLen
		}
		return n
	}
	size -= f.BootstrapHeaderLen()
	if len(m.Groups) == 0 || length(m.Groups...) <= size {
		return [][]wire.BootstrapGroup{m.Groups}
	}

	// Each fragment of a scoped message opens with the range that names the zone.
	var opening, part []wire.BootstrapGroup
	if isScoped(m) {
		opening = []wire.BootstrapGroup{{GroupRange: m.Groups[0].GroupRange, RPCount: m.Groups[0].RPCount}}
	}
	room := size
	for i, g := range m.Groups {
		// A stray Z bit must not come to the front of a fragment.
		g.AdminScope = g.AdminScope && i == 0
		whole := length(g) <= size-length(opening...)
		for rest := g.RPs; ; {
			need := groupLen + min(len(rest), 1)*rpLen
			if whole {
				need = length(g)
			}
			if need > room && len(part) > 0 && (i > 1 || length(part...) > length(opening...)) {
				parts, part, room = append(parts, part), nil, size
			}
			if len(part) == 0 && i > 0 {
				part, room = slices.Clone(opening), size-length(opening...)
			}
			n := min(len(rest), max((room-groupLen)/rpLen, 1))
			g.RPs, rest = rest[:n], rest[n:]
			part, room = append(part, g), room-length(g)
			if len(rest) == 0 {
				break
			}
			parts, part, room = append(parts, part), nil, size
		}
	}
	return append(parts, part)
}
