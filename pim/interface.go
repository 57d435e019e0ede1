package pim

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// InterfaceConfig is how PIM runs on one link. The zero value is the default.
type InterfaceConfig struct {
	// DRPriority is higher to win the DR election. Nil means 1.
	DRPriority *uint32
	// Timers override the router's.
	Timers LinkTimers
	// DisableJoinSuppression sets the T bit in Hellos. Suppression ends when every
	// router on the link sets it (§4.3.3).
	DisableJoinSuppression bool

	// Passive serves the link's members and sources as their DR, but neither sends
	// nor takes link-local PIM messages. It must be the link's only router.
	Passive bool
	// Boundary lists the groups whose data, Registers, Joins and Asserts do not cross
	// the interface in either direction. Both families may be listed.
	Boundary []netip.Prefix
	// ScopeZones lists the admin-scope zones that end at the interface: in IPv4 by
	// their ranges, and in IPv6 as ff0X::/16 for scope X. Each is a Boundary for its
	// groups and those of narrower zones, and stops their Bootstraps too
	// (RFC 5059 §3.4). Both families may be listed.
	ScopeZones []netip.Prefix
	// BSRBorder lets no Bootstrap cross the interface, and takes no C-RP-Adv from it
	// (RFC 5059 §6.3). An External interface is always such a border.
	BSRBorder bool

	// StaticNeighbor is an old router that sends no Hellos on a point-to-point link
	// (§4.5). It counts as a neighbor all the same.
	StaticNeighbor netip.Addr
	// ListIPv6Addrs puts the link's IPv6 addresses in IPv4 Hellos, for neighbors
	// whose IPv4 routes have IPv6 next hops. A Hello may list only one family, so
	// it has no effect while the link has secondary IPv4 addresses.
	ListIPv6Addrs bool

	// External makes this a border router, and the link part of another domain
	// (RFC 4601 Appendix A). It is passive, and every source that the MRIB places
	// behind it, or nowhere, is registered with the Border bit.
	External bool
	// WildcardReceiver sends every group that has an RP out of the interface, by
	// joining (*,*,RP) for each RP in the set. This and External need
	// Policy.StarStarRP.
	WildcardReceiver bool
}

// iface is a PIM interface.
type iface struct {
	link   Link
	config InterfaceConfig
	timers LinkTimers // with defaults
	// addr is the primary address. The interface is idle while it has none.
	addr netip.Addr

	generationID   uint32
	helloTimer     timer.Func
	triggeredHello timer.Func
	greeting       timer.Func // sends Bootstraps to new neighbors
	// helloOwed says that some neighbor may not know us yet (§4.3.1).
	helloOwed bool

	neighbors []*neighbor // by address
	dr        netip.Addr
	// shared is what the TIB was last told.
	shared tib.Interface

	members  map[netip.Addr][]filter
	wildcard []netip.Addr // the RPs joined for WildcardReceiver
	joins    joinQueue
}

func (i *iface) passive() bool { return i.config.Passive || i.config.External }

// speaks reports whether the interface sends and takes link-local messages.
func (i *iface) speaks() bool { return i.addr.IsValid() && !i.passive() }

func (i *iface) drPriority() uint32 {
	if i.config.DRPriority == nil {
		return 1
	}
	return *i.config.DRPriority
}

// SetInterface starts PIM on a link, or changes a link's addresses or settings.
// A link with no primary address of the router's family waits for one. After an
// error nothing has changed.
func (r *Router) SetInterface(link Link, c InterfaceConfig) error {
	link.Name = cmp.Or(link.Name, "if"+strconv.Itoa(link.Index))
	link.MTU = min(cmp.Or(link.MTU, 1500), math.MaxUint16)
	link.Addrs, c.Boundary = slices.Clone(link.Addrs), slices.Clone(c.Boundary)
	if c.DRPriority != nil {
		c.DRPriority = new(*c.DRPriority)
	}
	var zonesErr error
	c.ScopeZones, zonesErr = r.ownZones(c.ScopeZones)
	return r.update(func() error {
		if err := errors.Join(r.checkInterface(link, c), zonesErr); err != nil {
			return fmt.Errorf("%w, on %s", err, link.Name)
		}
		ifc := r.ifaces[link.Index]
		if ifc == nil || ifc.link.MTU != link.MTU || ifc.link.Name != link.Name {
			if err := r.attach(link, ifc == nil); err != nil {
				return fmt.Errorf("pim: interface %s: %w", link.Name, err)
			}
		}
		isNew := ifc == nil
		if isNew {
			ifc = r.newInterface(link.Index)
		}
		r.configure(ifc, link, c)
		if isNew {
			r.restoreMembers(ifc)
		}
		if !ifc.addr.IsValid() && r.routableAddr(ifc).IsValid() {
			r.warn("the interface is idle until it has a link-local address", r.ifaceAttr(link.Index))
		}
		return nil
	})
}

// minMTU is what IPv4 asks of every link, which is also room for a Join(*,G).
const minMTU = 68

func (r *Router) checkInterface(link Link, c InterfaceConfig) error {
	switch n := c.StaticNeighbor; {
	case link.Index <= 0 || link.Index > math.MaxInt32:
		return fmt.Errorf("pim: the interface index %d is out of range", link.Index)
	case link.MTU < minMTU || r.family == IPv6 && link.MTU < inet.MinIPv6MTU && link.PrimaryAddr(IPv6).IsValid():
		return fmt.Errorf("pim: an MTU of %d is too small for %v", link.MTU, r.family)
	case n.IsValid() && (wire.FamilyOf(n) != r.family || !isHost(n)):
		return fmt.Errorf("pim: StaticNeighbor %v is not an %v unicast address", n, r.family)
	case (c.External || c.WildcardReceiver) && !r.policy.StarStarRP:
		return errors.New("pim: External and WildcardReceiver need Policy.StarStarRP")
	}
	for _, p := range link.Addrs {
		if !p.IsValid() || p.Addr().IsMulticast() || p.Addr().IsUnspecified() || p.Addr().Is4In6() {
			return fmt.Errorf("pim: %v is not an interface address", p)
		}
	}
	return errors.Join(checkRanges("Boundary", c.Boundary...), c.Timers.or(r.timers.LinkTimers).validate())
}

// isHost reports whether a could be another router's address.
func isHost(a netip.Addr) bool {
	return inet.IsRoutableSource(a) || a.IsLinkLocalUnicast() && !a.Is4In6() && a.Zone() == ""
}

// attach tells the plane and the transport of a link.
func (r *Router) attach(link Link, isNew bool) error {
	if err := r.plane.SetInterface(mfib.Interface{Index: link.Index, Name: link.Name, MTU: link.MTU}); err != nil {
		return err
	}
	if t, ok := r.transport.(InterfaceTransport); ok && isNew {
		if err := t.AddInterface(link.Index); err != nil {
			return errors.Join(err, r.plane.RemoveInterface(link.Index))
		}
	}
	return nil
}

func (r *Router) newInterface(index int) *iface {
	ifc := &iface{members: make(map[netip.Addr][]filter)}
	ifc.helloTimer.Fire = func() {
		r.sendHello(ifc)
		r.queue.Set(&ifc.helloTimer, r.now.Add(ifc.timers.HelloPeriod))
	}
	ifc.triggeredHello.Fire = func() { r.sendHello(ifc) }
	ifc.greeting.Fire = func() { r.greet(ifc) }
	ifc.joins.timer.Fire = func() { r.joins.wake(ifc) }
	r.ifaces[index] = ifc
	return ifc
}

// configure applies a link's facts and settings, and tells the neighbors of what
// concerns them (§4.3.1).
func (r *Router) configure(ifc *iface, link Link, c InterfaceConfig) {
	old, spoke, oldHello := ifc.config, ifc.speaks(), r.hello(ifc)
	addr := link.PrimaryAddr(r.family)
	speaks := addr.IsValid() && !c.Passive && !c.External
	restart := spoke != speaks || addr != ifc.addr
	if spoke && restart {
		r.sayGoodbye(ifc)
	}
	if spoke && !speaks {
		r.silence(ifc, "interface stopped")
	}

	r.setAddrs(ifc, link.Addrs)
	ifc.link, ifc.config, ifc.addr = link, c, addr
	ifc.timers = c.Timers.or(r.timers.LinkTimers).withDefaults()
	newZones := !slices.Equal(old.ScopeZones, c.ScopeZones)
	r.shareInterface(ifc, newZones || !slices.Equal(old.Boundary, c.Boundary))

	switch {
	case spoke && ifc.passive():
		r.forgetJoins(ifc)
	case !speaks:
	case restart:
		ifc.generationID, ifc.helloOwed = r.rand.Uint32(), true
		r.queue.Set(&ifc.helloTimer, r.randomDelay(ifc.timers.TriggeredHelloDelay))
		if spoke {
			r.queue.Set(&ifc.helloTimer, r.now) // the neighbors have just lost us
		}
	default:
		r.queue.Lower(&ifc.helloTimer, r.now.Add(ifc.timers.HelloPeriod))
		if !sameHello(oldHello, r.hello(ifc)) {
			r.sendHello(ifc)
		}
	}
	r.setStaticNeighbor(ifc)
	r.joinAllRPs(ifc)
	if newZones {
		r.withBSR(r.bsr.InterfacesChanged)
	}
}

// forgetJoins leaves an interface its members alone, as it will hear no Prunes.
func (r *Router) forgetJoins(ifc *iface) {
	index := ifc.link.Index
	r.tib.RemoveInterface(index)
	r.tib.SetInterface(ifc.shared, ifc.boundary())
	ifc.wildcard = nil
	for _, group := range slices.SortedFunc(maps.Keys(ifc.members), netip.Addr.Compare) {
		// This needs no new entry, so no limit can refuse it.
		_ = r.tib.SetLocal(index, wanted{}.changesTo(merge(ifc.members[group]), group))
	}
}

// silence forgets all that the interface has learned from Hellos, or has yet to
// send.
func (r *Router) silence(ifc *iface, why string) {
	ifc.addr = netip.Addr{}
	r.queue.Stop(&ifc.helloTimer)
	r.queue.Stop(&ifc.triggeredHello)
	r.queue.Stop(&ifc.greeting)
	for len(ifc.neighbors) > 0 {
		r.dropNeighbor(ifc, ifc.neighbors[len(ifc.neighbors)-1], why)
	}
	r.discardJoins(ifc, netip.Addr{})
}

// RemoveInterface says goodbye on a link, if it still can, and forgets the link
// with its neighbors. The interface is gone even after an error from the plane or
// the transport. An unknown index is no error.
//
// The link's members wait for its return, and Join, Leave and SetMembership go on
// working for its index. SetInterface with the same index and name brings them all
// back. With the same name and a new index, it brings back those of Join. With the
// same index and another name, it is for another link, and they are forgotten.
//
// The router remembers 4,096 removed links, with members for [Limits].Entries
// entries in all. Beyond that it forgets the longest absent, and logs it.
func (r *Router) RemoveInterface(index int) error {
	return r.update(func() error {
		if ifc := r.ifaces[index]; ifc != nil {
			r.rememberMembers(ifc)
			return r.removeInterface(ifc)
		}
		return nil
	})
}

func (r *Router) updateInterface(index int, f func(*iface) error) error {
	return r.update(func() error {
		ifc := r.ifaces[index]
		if ifc == nil {
			return fmt.Errorf("%w: %d", ErrNoInterface, index)
		}
		return f(ifc)
	})
}

func (r *Router) removeInterface(ifc *iface) error {
	index := ifc.link.Index
	if ifc.speaks() {
		r.sayGoodbye(ifc)
	}
	r.silence(ifc, "interface removed")
	r.flush()
	r.setAddrs(ifc, nil)
	delete(r.ifaces, index)
	r.tib.RemoveInterface(index)
	if len(ifc.config.ScopeZones) > 0 {
		r.withBSR(r.bsr.InterfacesChanged)
	}

	err := r.plane.RemoveInterface(index)
	if t, ok := r.transport.(InterfaceTransport); ok {
		err = errors.Join(err, t.RemoveInterface(index))
	}
	if err != nil {
		return fmt.Errorf("pim: removing interface %s: %w", ifc.link.Name, err)
	}
	return nil
}

func (r *Router) sortedIfaces() []*iface {
	return slices.SortedFunc(maps.Values(r.ifaces), func(a, b *iface) int {
		return cmp.Compare(a.link.Index, b.link.Index)
	})
}

// shareInterface elects the DR (§4.3.2), settles the LAN's delays (§4.3.3), and
// tells the TIB if anything is new.
func (r *Router) shareInterface(ifc *iface, newBoundary bool) {
	s := tib.Interface{
		Index: ifc.link.Index, Addr: ifc.addr, PointToPoint: ifc.link.PointToPoint, External: ifc.config.External,
		JoinPrunePeriod:  ifc.timers.JoinPrunePeriod,
		PropagationDelay: ifc.timers.PropagationDelay, OverrideInterval: ifc.timers.OverrideInterval,
	}
	var candidates []fsm.DRCandidate
	lanDelayEnabled := true
	for _, n := range ifc.neighbors {
		if n.heard {
			candidates = append(candidates, n.drCandidate())
		}
		delay := n.hello.LANPruneDelay
		lanDelayEnabled = lanDelayEnabled && n.hello.HasLANPruneDelay
		s.PropagationDelay = max(s.PropagationDelay, delay.PropagationDelay)
		s.OverrideInterval = max(s.OverrideInterval, delay.OverrideInterval)
		s.SuppressionEnabled = s.SuppressionEnabled || !delay.TrackingSupport
	}
	if !lanDelayEnabled {
		s.PropagationDelay, s.OverrideInterval = defaultPropagationDelay, defaultOverrideInterval
		s.SuppressionEnabled = true
	}

	var dr netip.Addr
	if ifc.addr.IsValid() {
		dr = fsm.ElectDR(fsm.DRCandidate{Addr: ifc.addr, Priority: ifc.drPriority()}, candidates)
		s.DR = dr == ifc.addr
	}
	if dr != ifc.dr {
		ifc.dr = dr
		r.publish(Event{Kind: EventDRChanged, IfIndex: s.Index, Addr: dr})
	}
	if s != ifc.shared || newBoundary {
		ifc.shared = s
		r.tib.SetInterface(s, ifc.boundary())
	}
}

// boundary returns what tells the groups that may not cross the interface, or nil
// if all may.
func (i *iface) boundary() func(netip.Addr) bool {
	if len(i.config.Boundary)+len(i.config.ScopeZones) > 0 {
		return i.bounds
	}
	return nil
}

// bounds reports whether a group may not cross the interface, which may be nil.
func (i *iface) bounds(group netip.Addr) bool {
	return i != nil && (inRanges(i.config.Boundary, group) || inZones(i.config.ScopeZones, group))
}
