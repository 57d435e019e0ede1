package pim_test

import (
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
)

// flapper is a router whose links come and go, with three groups to join.
type flapper struct {
	*pim.Router
	t       *testing.T
	a, b, c netip.Addr
}

func withFlapper(t *testing.T, name string, test func(flapper)) {
	t.Run(name, func(t *testing.T) {
		inBothFamilies(t, func(t *testing.T, family pim.Family) {
			c, n := newFakeHost().config(), pimtest.NewNetwork(pimtest.Config{Family: family})
			c.Family, c.Clock = family, n.Clock()
			r, err := pim.New(c)
			require.NoError(t, err)
			test(flapper{r, t, n.Group(1), n.Group(2), n.Group(3)})
		})
	})
}

func (f flapper) ok(err error) {
	f.t.Helper()
	require.NoError(f.t, err)
}

func (f flapper) up(index int, name string) {
	f.t.Helper()
	f.ok(f.SetInterface(dualLink(index, name), pim.InterfaceConfig{}))
}

func (f flapper) report(index int, group netip.Addr, wanted bool) error {
	return f.SetMembership(pim.Membership{IfIndex: index, Group: group, Exclude: wanted, Origin: "igmp"})
}

// want compares the groups that have members on a link.
func (f flapper) want(index int, groups ...netip.Addr) {
	f.t.Helper()
	var got []netip.Addr
	for e := range f.Entries(pim.EntryFilter{}) {
		for _, l := range e.Links {
			if l.IfIndex == index && l.Local == tib.LocalInclude {
				got = append(got, e.Group)
			}
		}
	}
	require.Equal(f.t, groups, got)
}

// flap leaves link 1 away, with a static member of a and a reported one of b.
func (f flapper) flap() {
	f.up(1, "eth0")
	f.ok(f.Join(1, f.a))
	f.ok(f.report(1, f.b, true))
	f.ok(f.RemoveInterface(1))
	f.want(1)
}

func TestMembersOfALinkThatIsAway(t *testing.T) {
	withFlapper(t, "return with it", func(f flapper) {
		f.flap()
		f.up(1, "eth0")
		f.want(1, f.a, f.b)
		f.ok(f.Leave(1, f.a))
		f.want(1, f.b)
	})
	withFlapper(t, "can change", func(f flapper) {
		f.flap()
		f.ok(f.Leave(1, f.a))
		f.ok(f.report(1, f.b, false))
		f.ok(f.Join(1, f.c))
		require.Zero(f.t, f.Counters().Tables)
		f.up(1, "eth0")
		f.want(1, f.c)
	})
	withFlapper(t, "follow its name if they are static", func(f flapper) {
		f.flap()
		f.up(2, "eth0")
		f.want(2, f.a)
		require.ErrorIs(f.t, f.Leave(1, f.a), pim.ErrNoInterface)
	})
	withFlapper(t, "follow no name that others have", func(f flapper) {
		f.up(2, "eth0")
		f.flap()
		f.up(3, "eth0")
		f.want(3)
		f.ok(f.RemoveInterface(2))
		f.ok(f.RemoveInterface(3))
		f.up(4, "eth0")
		f.want(4)
		f.up(1, "eth0")
		f.want(1, f.a, f.b)
	})
	withFlapper(t, "end when another link takes its index", func(f flapper) {
		f.flap()
		f.up(1, "eth1")
		f.want(1)
		f.up(2, "eth0")
		f.want(2)
	})
	withFlapper(t, "are limited", func(f flapper) {
		f.ok(f.SetLimits(pim.Limits{Entries: 2}))
		f.flap()
		require.ErrorIs(f.t, f.Join(1, f.c), pim.ErrLimit)
		f.up(2, "eth1")
		f.ok(f.Join(2, f.c))
		f.ok(f.RemoveInterface(2))
		require.ErrorIs(f.t, f.Leave(1, f.a), pim.ErrNoInterface)
		f.up(2, "eth1")
		f.want(2, f.c)
	})
	withFlapper(t, "return as far as there is room", func(f flapper) {
		f.ok(f.SetLimits(pim.Limits{Entries: 2}))
		f.flap()
		f.up(2, "eth1")
		f.ok(f.Join(2, f.c))
		f.up(1, "eth0")
		f.want(1, f.a)
		require.EqualValues(f.t, 1, f.Counters().Drops[pim.DropEntryLimit])
	})
	withFlapper(t, "outlast many links without members", func(f flapper) {
		f.flap()
		for index := 2; index <= 4097; index++ {
			f.ok(f.SetInterface(pim.Link{Index: index, Name: "veth" + strconv.Itoa(index)}, pim.InterfaceConfig{}))
			f.ok(f.RemoveInterface(index))
		}
		require.ErrorIs(f.t, f.Join(2, f.a), pim.ErrNoInterface)
		f.ok(f.Join(3, f.a))
		f.up(1, "eth0")
		f.want(1, f.a, f.b)
	})
}

func TestAFlowReturnsWithItsLink(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		t.Run("only the router is told", func(t *testing.T) {
			c := newChain(t, family)
			c.join()
			r := c.last.PIM()
			link := r.Interfaces()[1].Link
			c.set(r.RemoveInterface(link.Index))
			c.Run(time.Second)
			c.set(r.SetInterface(link, pim.InterfaceConfig{}))
			c.Run(time.Second)
			c.send()
			require.Equal(t, 20, c.lan.Count(c.flow))
		})
		t.Run("a static member", func(t *testing.T) {
			c := newChain(t, family)
			c.set(c.last.PIM().Join(c.last.On(c.lan).Index(), c.flow.Group))
			c.lan.SetUp(false)
			c.Run(time.Second)
			c.lan.SetUp(true)
			c.Run(time.Second)
			c.send()
			require.Equal(t, 20, c.lan.Count(c.flow))
		})
	})
}
