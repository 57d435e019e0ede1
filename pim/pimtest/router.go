package pimtest

import (
	"math/rand/v2"
	"slices"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// RouterConfig describes a [Router]. The zero value is a [pim.Router] with the
// RFC's defaults, a querier and the software plane. Its functions may be nil, and
// are called again after each restart.
type RouterConfig struct {
	// Configure may change the configuration, which is ready for [pim.New].
	Configure func(*Router, *pim.Config)
	// ConfigureInterface may change an interface's settings, whenever the interface
	// comes up or changes. They start as [Router.SetInterfaceConfig] left them.
	ConfigureInterface func(*Interface, *pim.InterfaceConfig)
	// OnStart is called once the router runs, with the interfaces that it has by
	// then. It is the place for settings that are made by calls, and would
	// otherwise not survive a restart.
	OnStart func(*Router)

	// NoQuerier leaves IGMP and MLD out, so that the router does not hear hosts.
	NoQuerier bool
	// QuerierInterface is the querier's settings for every interface. OnStart can
	// set its policy.
	QuerierInterface querier.InterfaceConfig

	// Plane is the kind of forwarding plane.
	Plane PlaneKind

	// Stack, if not nil, makes the software that the router runs in place of a
	// [pim.Router]. Configure is then unused.
	Stack func(Env) (Stack, error)
}

// Router is a simulated router. It has a loopback address, forwards unicast
// packets, and runs PIM on every interface.
type Router struct {
	*Node
	config      RouterConfig
	ifConfigs   map[*Link]pim.InterfaceConfig
	planeFaults PlaneFaults
	machine     *machine // nil unless running
}

// machine is what a router loses when it stops.
type machine struct {
	router *Router
	halted bool
	clock  machineClock

	stack   Stack
	pim     *pim.Router
	querier *querier.Querier
	plane   *plane
	links   map[int]pim.Link // as the stack knows them
	// deviations are the pim.Router's switches, which the querier shares.
	deviations *deviation.Switches

	packet [1]pim.Packet
	buf    []byte
}

// AddRouter adds and starts a router as [Config.Router] describes it. It is on no
// link yet.
func (n *Network) AddRouter(name string) *Router { return n.AddRouterWith(name, n.config.Router) }

// AddRouterWith is [Network.AddRouter] with a configuration for this router.
func (n *Network) AddRouterWith(name string, config RouterConfig) *Router {
	r := &Router{config: config, ifConfigs: make(map[*Link]pim.InterfaceConfig)}
	r.Node = n.addForwardingNode(name, r)
	n.routers = append(n.routers, r)
	r.boot()
	return r
}

// PIM returns the running [pim.Router], which is a new one after each restart. It
// is nil while the router is stopped, and with a [RouterConfig.Stack].
func (r *Router) PIM() *pim.Router {
	if r.machine == nil {
		return nil
	}
	r.net.converge()
	return r.machine.pim
}

// Querier returns the running querier, or nil.
func (r *Router) Querier() *querier.Querier {
	if r.machine == nil {
		return nil
	}
	return r.machine.querier
}

// SetInterfaceConfig replaces the PIM settings of the router's interface on a
// link. They outlast restarts, and the link's going down.
func (r *Router) SetInterfaceConfig(l *Link, config pim.InterfaceConfig) {
	i := r.On(l)
	if i == nil {
		r.net.failf("%s is not on %v", r, l)
		return
	}
	r.ifConfigs[l] = config
	if m := r.machine; m != nil && i.runsPIM() {
		if _, known := m.links[i.index]; known {
			r.check(m.setInterface(i))
		} else {
			r.interfaceChanged(i) // the stack refused its earlier settings
		}
	}
}

// Running reports whether the router has been started, and not stopped since.
func (r *Router) Running() bool { return r.machine != nil }

// Stop shuts the router down in good order, so that it says goodbye. Unicast
// routes then go round it.
func (r *Router) Stop() {
	if m := r.machine; m != nil {
		r.check(m.stack.Close())
	}
	r.Crash()
}

// Crash stops the router without a word, and loses all its state. Unicast routes
// go round it, but its links stay up, so its neighbors have to time it out.
func (r *Router) Crash() {
	if m := r.machine; m != nil {
		m.halted = true
	}
	r.machine, r.routes.onChange, r.fragments, r.off = nil, nil, reassembler{}, true
	r.net.topologyChanged()
}

// Start starts a router that has stopped or crashed.
func (r *Router) Start() {
	if r.machine == nil {
		r.off = false
		r.net.topologyChanged()
		r.net.converge()
		r.boot()
	}
}

// Restart crashes the router and starts it at once. No unicast route changes.
func (r *Router) Restart() {
	r.Crash()
	r.Start()
}

func (r *Router) boot() {
	m := &machine{router: r, links: make(map[int]pim.Link)}
	m.clock = machineClock{m}
	r.machine = m
	if err := m.start(); err != nil {
		r.check(err)
		r.Crash()
		return
	}
	r.routes.onChange = m.stack.RoutesChanged
	for _, i := range r.ifaces {
		r.interfaceChanged(i)
	}
	if r.config.OnStart != nil {
		r.config.OnStart(r)
	}
}

func (m *machine) start() (err error) {
	r, n := m.router, m.router.net
	if m.plane, err = newPlane(m); err != nil {
		return err
	}
	env := Env{
		Family: n.Family(), Clock: m.clock, Rand: rand.NewPCG(r.rand.Uint64(), r.rand.Uint64()), Logger: r.logger(),
		MRIB: &r.routes.table, Plane: m.plane, Ports: ports{m},
		Transport: pimTransport{m: m}, MembershipTransport: membershipTransport{m: m},
	}
	newStack := r.config.Stack
	if newStack == nil {
		newStack = m.newDefaultStack
	}
	if m.stack, err = newStack(env); err != nil {
		return err
	}
	sink, isSink := m.stack.(querier.Sink)
	if _, own := m.stack.(MembershipStack); own || !isSink || r.config.NoQuerier {
		return nil
	}
	m.querier, err = querier.New(querier.Config{
		Family: env.Family, Transport: env.MembershipTransport, Sink: sink, Clock: env.Clock, Logger: env.Logger,
	})
	return err
}

// newDefaultStack makes the [Stack] of a router that has none of the test's.
func (m *machine) newDefaultStack(env Env) (_ Stack, err error) {
	r := m.router
	config := env.Config()
	config.StaticRPs = slices.Clone(r.net.rps)
	if r.config.Configure != nil {
		r.config.Configure(r, &config)
	}
	m.deviations = deviation.Of(config.MRIB)
	m.pim, err = pim.New(config)
	return m.pim, err
}

func (m *machine) setInterface(i *Interface) error {
	config := m.router.ifConfigs[i.link]
	if configure := m.router.config.ConfigureInterface; configure != nil {
		configure(i, &config)
	}
	return m.stack.SetInterface(i.pimLink(), config)
}

func (r *Router) check(err error) {
	if err != nil {
		r.net.failf("%s: %w", r, err)
	}
}

func (r *Router) interfaceChanged(i *Interface) {
	m := r.machine
	if m == nil {
		return
	}
	old, known := m.links[i.index]
	switch {
	case i.runsPIM() && (!known || old.MTU != i.link.mtu || !slices.Equal(old.Addrs, i.addrs)):
		m.links[i.index] = i.pimLink()
		if err := m.setInterface(i); err != nil {
			r.check(err)
			if !known {
				delete(m.links, i.index)
			}
		} else if m.querier != nil {
			r.check(m.querier.SetInterface(i.pimLink(), r.config.QuerierInterface))
		}
	case !i.runsPIM() && known:
		delete(m.links, i.index)
		if m.querier != nil {
			r.check(m.querier.RemoveInterface(i.index))
		}
		r.check(m.stack.RemoveInterface(i.index))
	}
}

func (r *Router) receive(i *Interface, p *ipPacket) {
	m := r.machine
	if m == nil {
		return
	}
	if p.isData() {
		m.buf = append(m.buf[:0], p.data...)
		if s, ok := m.stack.(DataStack); ok {
			s.HandleData(i.index, m.buf)
		} else {
			m.plane.receive(i.index, m.buf)
		}
		return
	}
	m.packet[0] = pim.Packet{IfIndex: i.index, Src: p.Src, Dst: p.Dst, TOS: p.TOS, TTL: p.TTL, Payload: p.payload}
	switch {
	case p.Protocol == inet.ProtoPIM:
		m.stack.HandlePackets(m.packet[:])
	case !p.isMembership():
	case m.querier != nil:
		m.querier.HandlePackets(m.packet[:])
	default:
		if s, ok := m.stack.(MembershipStack); ok {
			s.HandleMembership(m.packet[:])
		}
	}
}
