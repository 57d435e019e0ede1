package pim_test

import (
	"bytes"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// loggedLAN is a router, whose log is kept, on a LAN with two scripted neighbors.
type loggedLAN struct {
	*pimtest.Network
	r    *pimtest.Router
	x, y *pimtest.Neighbor
	lan  *pimtest.Link
	log  bytes.Buffer
}

func newLoggedLAN(t *testing.T, family pim.Family) *loggedLAN {
	l := new(loggedLAN)
	l.Network = pimtest.NewNetwork(pimtest.Config{
		Family: family, Logger: slog.New(slog.NewTextHandler(&l.log, nil)), OnError: func(err error) { t.Error(err) },
	})
	l.r, l.x, l.y = l.AddRouter("R"), l.AddNeighbor("X"), l.AddNeighbor("Y")
	l.lan = l.AddLAN("lan", l.r, l.x, l.y)
	l.Run(10 * time.Second)
	return l
}

// requireLimitedWarning does something wrong 100 times, and wants far fewer lines.
func (l *loggedLAN) requireLimitedWarning(t *testing.T, text string, wrong func()) {
	t.Helper()
	l.log.Reset()
	for range 100 {
		wrong()
		l.Run(10 * time.Millisecond)
	}
	lines := strings.Count(l.log.String(), `level=WARN msg="`+text)
	require.Positive(t, lines, l.log.String())
	require.Less(t, lines, 20)
	l.Run(time.Hour)
}

// §4.3.4.
func TestSecondaryAddressConflictIsLogged(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		l := newLoggedLAN(t, family)
		hello := &wire.Hello{Addresses: []netip.Addr{l.x.Addr()}}
		l.requireLimitedWarning(t, "two neighbors list the same secondary address", func() {
			l.x.Send(l.lan, hello)
			l.y.Send(l.lan, hello)
		})
	})
}

// §4.9.
func TestUnknownAndMisaddressedMessagesAreLogged(t *testing.T) {
	l := newLoggedLAN(t, pim.IPv4)
	raw := func(payload ...byte) func() {
		return func() {
			l.x.SendPacket(pim.Packet{IfIndex: 1, Src: l.x.On(l.lan).Addr(), Dst: pim.IPv4.AllPIMRouters(), Payload: payload})
		}
	}
	l.requireLimitedWarning(t, "dropped: unsupported", raw(0x30, 0, 0xcf, 0xff)) // version 3
	l.requireLimitedWarning(t, "dropped: unsupported", raw(0x26, 0, 0xd9, 0xff)) // a Graft
	l.requireLimitedWarning(t, "dropped: wrong_destination", func() { l.x.SendTo(l.r.Addr(), &wire.Hello{}) })
}

// §4.3.1, §4.9.2.
func TestGenerationIDIsNewForEachStartOfAnInterface(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		l := newLoggedLAN(t, family)
		ids := map[uint32]bool{}
		for i, restart := range []func(){
			func() {},
			func() { l.r.On(l.lan).SetUp(false); l.Run(time.Second); l.r.On(l.lan).SetUp(true) },
			l.r.Restart,
		} {
			l.x.Heard().Take()
			restart()
			l.Run(70 * time.Second)
			for _, h := range pimtest.Messages[*wire.Hello](l.x.Heard().Take()) {
				require.True(t, h.HasGenerationID)
				ids[h.GenerationID] = true
			}
			require.Len(t, ids, i+1)
		}
	})
}

// §4.3.1, §4.3.4: the list has one family, and no more than fits the link.
func TestAddressListOfADualStackLink(t *testing.T) {
	l := newLoggedLAN(t, pim.IPv4)
	primary, v6 := netip.MustParsePrefix("10.0.1.1/24"), netip.MustParsePrefix("fe80::1/64")
	var v4 []netip.Prefix
	for i := range byte(10) {
		v4 = append(v4, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 9, i, 1}), 24))
	}
	listed := func(listIPv6 bool, mtu int, more ...netip.Prefix) []netip.Addr {
		link := pim.Link{Index: l.r.On(l.lan).Index(), MTU: mtu, Addrs: append([]netip.Prefix{primary, v6}, more...)}
		require.NoError(t, l.r.PIM().SetInterface(link, pim.InterfaceConfig{ListIPv6Addrs: listIPv6}))
		l.Run(31 * time.Second)
		hellos := pimtest.Messages[*wire.Hello](l.x.Heard().Take())
		return hellos[len(hellos)-1].Addresses
	}
	require.Empty(t, listed(false, 1500))
	require.Equal(t, []netip.Addr{v6.Addr()}, listed(true, 1500))
	require.Equal(t, []netip.Addr{v4[0].Addr()}, listed(true, 1500, v4[0]))
	require.Len(t, listed(false, 1500, v4...), 10)
	require.Len(t, listed(false, 20+38+3*6, v4...), 3) // the IP header, the Hello, and six bytes each
}

// RFC 5059 forwards a Bootstrap back to its sender. Here the routes change while
// one is on the way, so that each of two routers is the other's RPF neighbor.
func TestBootstrapDoesNotCircleInARoutingLoop(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		n := pimtest.NewNetwork(pimtest.Config{Family: family, OnError: func(err error) { t.Error(err) }})
		root, a, b := n.AddRouter("BSR"), n.AddRouter("A"), n.AddRouter("B")
		n.Connect(root, a)
		n.Connect(a, b)
		n.Run(10 * time.Second)
		require.NoError(t, root.PIM().SetBSR(bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: root.Addr()}}}))
		forwarded := func() uint64 { return b.PIM().Counters().Sent[wire.TypeBootstrap] }
		require.True(t, n.RunUntil(time.Minute, func() bool { return forwarded() > 0 }))
		a.SetRoute(only(root.Addr()), a.Via(b))
		n.Run(2 * time.Second)
		require.EqualValues(t, 1, forwarded())
	})
}

// §4.9.1, §4.9.5: the bytes are from the RFC's diagrams.
func TestEncodedAddressesInAJoin(t *testing.T) {
	l := newLoggedLAN(t, pim.IPv4)
	l.x.StartHellos(l.lan, &wire.Hello{HasDRPriority: true})
	l.SetRP(l.x.Addr())
	l.Run(time.Second)
	require.NoError(t, l.r.PIM().Join(l.r.On(l.lan).Index(), l.Group(1)))
	l.Run(time.Second)
	joins := l.x.Heard().Take().OfType(wire.TypeJoinPrune)
	require.Len(t, joins, 1)
	require.Equal(t, []byte{
		1, 0, 10, 0, 1, 2, // the upstream neighbor
		0, 1, 0, 210, // one group, and the holdtime
		1, 0, 0, 32, 239, 1, 0, 1, // neither B nor Z
		0, 1, 0, 0, // one Join
		1, 0, 0b111, 32, 10, 255, 0, 2, // S, W and R, and the RP
	}, joins[0].Payload[4:])
}
