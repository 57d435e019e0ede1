package pimtest

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/pim"
)

// Config describes a [Network]. The zero value is an IPv4 network of routers
// with the RFC's defaults.
type Config struct {
	// Family is the family of every address and packet. Zero means IPv4.
	Family pim.Family
	// Seed decides every random choice, of the routers and of the network. The
	// same seed and calls give the same packets at the same times.
	Seed uint64
	// Router describes the routers that [Network.AddRouter] makes.
	Router RouterConfig
	// Logger gets the routers' logs, with the simulated time and the attribute
	// "router". Nil is silent.
	Logger *slog.Logger
	// OnError is told of each error that [Network.Err] will return, as it happens.
	// It must not call the network. In a test, have it call t.Error.
	OnError func(error)
}

// Network is a simulated IP network. Nothing happens in it but during
// [Network.Run], and on the caller's goroutine: neither it nor its parts are
// safe for concurrent use. Everything may be added and changed at any time.
//
// The methods that build and change it return no errors. They leave them for
// [Network.Err].
type Network struct {
	config Config
	clock  *Clock
	rand   *rand.Rand // for faults alone, so that they do not disturb the nodes' choices

	nodes   []*Node
	byName  map[string]*Node
	routers []*Router
	links   []*Link
	names   map[netip.Addr]string
	rps     []pim.StaticRP
	streams map[streamKey]*Stream

	igp                   igp
	taps                  taps
	drop                  func(Packet, *Interface) bool
	spare                 []*frame
	inFlight, maxInFlight int

	errs    []error
	running bool
	stuck   bool
}

// Errors that [Network.Err] may hold.
var (
	// ErrTooBig is a packet that is longer than its link's MTU and may not be
	// fragmented, such as a Join/Prune.
	ErrTooBig = errors.New("packet exceeds the MTU")
	// ErrRunaway is a network that does not let time pass, or that has more
	// than 262,144 packets on its links, as in a forwarding loop. It runs no
	// further.
	ErrRunaway = errors.New("the network has run away")
)

const (
	maxErrors   = 100
	maxInFlight = 1 << 18
	// eventsPerPacket leaves room for all the packets in flight to arrive at one
	// instant, with the events that they cause.
	eventsPerPacket = 8
)

// NewNetwork returns an empty network.
func NewNetwork(config Config) *Network {
	config.Family = cmp.Or(config.Family, pim.IPv4)
	n := &Network{
		config:      config,
		maxInFlight: maxInFlight,
		clock:       NewClock(),
		rand:        rand.New(rand.NewPCG(config.Seed, 0)),
		byName:      make(map[string]*Node),
		names:       make(map[netip.Addr]string),
		streams:     make(map[streamKey]*Stream),
	}
	n.igp.places = make(map[netip.Prefix]int)
	// Being the oldest timers, these two fire before all else that is due.
	n.igp.timer = n.clock.newTimer(n.converge)
	n.taps.timer = n.clock.newTimer(n.taps.flush)
	if config.Family != pim.IPv4 && config.Family != pim.IPv6 {
		n.config.Family = pim.IPv4
		n.failf("unknown address %v", config.Family)
	}
	return n
}

// Family returns the network's address family.
func (n *Network) Family() pim.Family { return n.config.Family }

// Clock returns the network's clock. Its AfterFunc schedules a test's own
// events, which may call anything but Run and RunUntil. Let time pass with those two
// and not with [Clock.Advance], which would never end in a network that runs away.
func (n *Network) Clock() *Clock { return n.clock }

// Run lets d of simulated time pass. Run(0) does only what is due already.
func (n *Network) Run(d time.Duration) { n.RunUntil(d, nil) }

// RunUntil lets time pass until done returns true, and reports whether it did
// so within limit. It asks before the first event and after each.
func (n *Network) RunUntil(limit time.Duration, done func() bool) bool {
	if n.running {
		n.failf("Run was called from inside Run")
		return false
	}
	n.running = true
	defer func() { n.running = false }()

	end := n.clock.after(limit)
	instant, events := n.clock.Elapsed(), 0
	for !n.stuck {
		if done != nil && done() {
			return true
		}
		f := n.clock.step(end)
		if f == nil {
			return done != nil && done()
		}
		f()
		if now := n.clock.Elapsed(); now != instant {
			instant, events = now, 0
		}
		if events++; events > eventsPerPacket*n.maxInFlight {
			n.runaway(fmt.Sprint(events, " events at one instant"))
		}
	}
	return false
}

func (n *Network) runaway(why string) {
	if !n.stuck {
		n.stuck = true
		n.failf("%w: %s", ErrRunaway, why)
	}
}

// Err returns what has gone wrong so far, up to 100 errors joined: a mistake in
// building the network, a configuration that a router refused, [ErrTooBig] or
// [ErrRunaway]. Faults that the test asked for are not errors.
func (n *Network) Err() error { return errors.Join(n.errs...) }

func (n *Network) failf(format string, args ...any) { _ = n.errorf(format, args...) }

// errorf records an error, and returns it.
func (n *Network) errorf(format string, args ...any) error {
	err := fmt.Errorf("pimtest: at %v: %w", n.clock.Elapsed(), fmt.Errorf(format, args...))
	if len(n.errs) < maxErrors {
		n.errs = append(n.errs, err)
		if n.config.OnError != nil {
			n.config.OnError(err)
		}
	}
	return err
}

// recorded reports whether err came from errorf.
func (n *Network) recorded(err error) bool { return slices.Contains(n.errs, err) }

// Routers returns the routers, in the order in which they were added.
func (n *Network) Routers() []*Router { return slices.Clone(n.routers) }

// Links returns the links, in the order in which they were added.
func (n *Network) Links() []*Link { return slices.Clone(n.links) }

// SetRP is [Network.SetStaticRPs] with one RP for all groups.
func (n *Network) SetRP(addr netip.Addr) { n.SetStaticRPs(pim.StaticRP{Addr: addr}) }

// SetStaticRPs replaces the static RPs of every router, and of those that start
// later. A router with a [Stack] of the test's own is left alone.
func (n *Network) SetStaticRPs(rps ...pim.StaticRP) {
	n.rps = slices.Clone(rps)
	for _, r := range n.routers {
		if p := r.PIM(); p != nil {
			r.check(p.SetStaticRPs(n.rps))
		}
	}
}

// chance returns true with probability p.
func (n *Network) chance(p float64) bool { return p > 0 && n.rand.Float64() < p }

// upTo returns a random time from zero to just below d.
func upTo(r *rand.Rand, d time.Duration) time.Duration {
	if d <= 0 {
		return 0
	}
	return time.Duration(r.Int64N(int64(d)))
}
