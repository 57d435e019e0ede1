package faultsim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// world is a network with all that the invariants need to know of its users.
type world struct {
	*pimtest.Network
	report *Report

	hosts   []*pimtest.Host
	senders []*sender
	// wildcards are the border routers' interfaces that take every group.
	wildcards []*pimtest.Interface
	// sourceless holds the SSM groups that hosts have asked for from any source.
	sourceless map[membership]bool
	// withoutPIM holds the routers' interfaces on which PIM is turned off.
	withoutPIM map[*pimtest.Interface]bool
	// mixed says that some routers may lack some of our steps beyond the RFCs.
	mixed bool
	// settleTime is how long the network gets after its faults.
	settleTime time.Duration
	// probeRounds is how often it is then probed.
	probeRounds int
	// totalDelay is the sum over the links between routers.
	totalDelay time.Duration
	// anycastRP is the address that several RPs share, if any.
	anycastRP netip.Addr
	// staysOnTunnel reports whether the RP's policy is to keep a flow's Registers.
	staysOnTunnel func(mfib.Flow) bool
}

type membership struct {
	host  *pimtest.Host
	group netip.Addr
}

// sender is a host's traffic to one group. It is slow, since it only has to keep
// state alive and bring on Asserts.
type sender struct {
	host    *pimtest.Host
	traffic pimtest.Traffic
	stream  *pimtest.Stream // nil while silent
}

func (s *sender) start() {
	s.stop()
	s.stream = s.host.Stream(s.traffic)
}

func (s *sender) stop() {
	if s.stream != nil {
		s.stream.Stop()
		s.stream = nil
	}
}

func newWorld(c pimtest.Config) *world {
	return &world{
		Network: pimtest.NewNetwork(c), report: &Report{Counts: make(map[string]int), Worst: make(map[string]time.Duration)},
		sourceless: make(map[membership]bool), staysOnTunnel: func(mfib.Flow) bool { return false },
		withoutPIM: make(map[*pimtest.Interface]bool), settleTime: settleTime, probeRounds: 1,
	}
}

func (w *world) addHost(name string) *pimtest.Host {
	h := w.AddHost(name)
	w.hosts = append(w.hosts, h)
	return h
}

func (w *world) addSender(h *pimtest.Host, group netip.Addr, interval time.Duration) *sender {
	// The TTL is enough for a way to the RP and back, and soon ends a loop.
	ttl := uint8(min(2*len(w.Routers())+2, 64))
	s := &sender{host: h, traffic: pimtest.Traffic{Group: group, Interval: interval, TTL: ttl}}
	w.senders = append(w.senders, s)
	return s
}

func linkOf(h *pimtest.Host) *pimtest.Link { return h.Interfaces()[0].Link() }

// asks reports whether the network owes a flow to a host.
func (w *world) asks(h *pimtest.Host, f mfib.Flow) bool {
	return h.Wants(f) && !w.sourceless[membership{h, f.Group}]
}

// tell adds a line to the run's story.
func (w *world) tell(format string, args ...any) {
	line := fmt.Sprintf("%8.3fs ", w.Clock().Elapsed().Seconds()) + fmt.Sprintf(format, args...)
	w.report.Story = append(w.report.Story, line)
}

// uses notes a feature or a kind of fault for the summary.
func (w *world) uses(what string) { w.report.Counts[what] = 1 }

func (w *world) routersOn(l *pimtest.Link) []*pimtest.Router {
	return slices.DeleteFunc(w.Routers(), func(r *pimtest.Router) bool { return r.On(l) == nil })
}
