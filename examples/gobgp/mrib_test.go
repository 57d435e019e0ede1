package main

import (
	"net/netip"
	"testing"

	"github.com/osrg/gobgp/v4/pkg/apiutil"
	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

var prefix = netip.MustParsePrefix("10.1.0.0/16")

// path returns one that began in another AS, as a peer has passed it on.
func path(peerASN uint32, nextHop string) *apiutil.Path {
	return &apiutil.Path{Family: bgp.RF_IPv4_UC, Nlri: &bgp.IPAddrPrefix{IPAddrPrefixDefault: bgp.IPAddrPrefixDefault{Prefix: prefix}}, PeerASN: peerASN,
		Attrs: []bgp.PathAttributeInterface{
			bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, []uint32{asn + 1})}),
			&bgp.PathAttributeNextHop{Value: netip.MustParseAddr(nextHop)},
		},
	}
}

func TestThePreferenceIsThatOfTheSession(t *testing.T) {
	m := bgpMRIB{asn: asn}
	for peerASN, want := range map[uint32]uint32{asn: internalBGP, asn + 1: externalBGP} {
		if err := m.apply(path(peerASN, "10.0.0.1")); err != nil {
			t.Fatal(err)
		}
		if route, _ := m.unicast.Lookup(prefix.Addr()); route.Preference != want {
			t.Errorf("from AS %d: got %d, want %d", peerASN, route.Preference, want)
		}
	}
}
