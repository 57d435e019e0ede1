package pimtest_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

var families = []pim.Family{pim.IPv4, pim.IPv6}

func newNetwork(t testing.TB, config pimtest.Config) *pimtest.Network {
	config.OnError = func(err error) { t.Error(err) }
	return pimtest.NewNetwork(config)
}

func inBothFamilies(t *testing.T, test func(t *testing.T, n *pimtest.Network)) {
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) { test(t, newNetwork(t, pimtest.Config{Family: f})) })
	}
}

// probe is a stack that does nothing but record, so that the network can be
// tested apart from the protocol.
type probe struct {
	*pimtest.Router
	env     pimtest.Env
	links   map[int]pim.Link
	changed []netip.Prefix
	packets []pim.Packet
	reports []mfib.Report
	closed  int
}

func addProbe(n *pimtest.Network, name string, plane pimtest.PlaneKind) *probe {
	p := new(probe)
	p.Router = n.AddRouterWith(name, pimtest.RouterConfig{Plane: plane, Stack: func(env pimtest.Env) (pimtest.Stack, error) {
		p.env, p.links = env, make(map[int]pim.Link)
		return p, nil
	}})
	return p
}

func (p *probe) SetInterface(l pim.Link, _ pim.InterfaceConfig) error {
	p.links[l.Index] = l
	return p.env.Plane.SetInterface(mfib.Interface{Index: l.Index, MTU: l.MTU})
}

func (p *probe) RemoveInterface(index int) error {
	delete(p.links, index)
	return p.env.Plane.RemoveInterface(index)
}

func (p *probe) RoutesChanged(prefixes ...netip.Prefix) { p.changed = append(p.changed, prefixes...) }

func (p *probe) HandlePackets(packets []pim.Packet) {
	for _, packet := range packets {
		packet.Payload = slices.Clone(packet.Payload)
		p.packets = append(p.packets, packet)
	}
}

func (p *probe) HandleReports(reports []mfib.Report) {
	for _, r := range reports {
		r.Packet = slices.Clone(r.Packet)
		p.reports = append(p.reports, r)
	}
}

func (p *probe) Close() error {
	p.closed++
	return nil
}

func (p *probe) send(packet pim.Packet) error {
	_, err := p.env.Transport.Send([]pim.Packet{packet})
	return err
}

func (p *probe) install(e mfib.Entry) error {
	updates := []mfib.Update{{Entry: e}}
	p.env.Plane.Write(updates)
	return updates[0].Err
}

func hostRoute(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
