package main

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/apiutil"
	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"
)

const (
	loopback = "127.0.0.1"
	asn      = 64512
)

// startPeering starts two BGP servers with a session between them, on loopback.
// The caller stops both, even after an error.
func startPeering(ctx context.Context) (ours, theirs *server.BgpServer, err error) {
	ours, theirs = server.NewBgpServer(), server.NewBgpServer()
	go ours.Serve()
	go theirs.Serve()
	port, err := freePort()
	if err != nil {
		return ours, theirs, err
	}
	return ours, theirs, errors.Join(
		startSpeaker(ctx, theirs, "192.0.2.2", int32(port), &api.Transport{PassiveMode: true}),
		startSpeaker(ctx, ours, "192.0.2.1", -1, &api.Transport{RemotePort: uint32(port)}),
	)
}

func freePort() (int, error) {
	l, err := net.Listen("tcp", loopback+":0")
	if err != nil {
		return 0, err
	}
	return l.Addr().(*net.TCPAddr).Port, l.Close()
}

func startSpeaker(ctx context.Context, s *server.BgpServer, id string, port int32, transport *api.Transport) error {
	global := &api.Global{Asn: asn, RouterId: id, ListenPort: port, ListenAddresses: []string{loopback}}
	if err := s.StartBgp(ctx, &api.StartBgpRequest{Global: global}); err != nil {
		return err
	}
	peer := &api.Peer{
		Conf:      &api.PeerConf{NeighborAddress: loopback, PeerAsn: asn},
		Transport: transport,
		Timers:    &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1}},
	}
	for _, afi := range []api.Family_Afi{api.Family_AFI_IP, api.Family_AFI_IP6} {
		for _, safi := range []api.Family_Safi{api.Family_SAFI_UNICAST, api.Family_SAFI_MULTICAST} {
			peer.AfiSafis = append(peer.AfiSafis, &api.AfiSafi{
				Config: &api.AfiSafiConfig{Family: &api.Family{Afi: afi, Safi: safi}, Enabled: true},
			})
		}
	}
	return s.AddPeer(ctx, &api.AddPeerRequest{Peer: peer})
}

// announce has s originate a route, or with withdraw take it back.
func announce(s *server.BgpServer, safi uint8, prefix netip.Prefix, nextHop netip.Addr, withdraw bool) error {
	family := bgp.NewFamily(bgp.AFI_IP, safi)
	if prefix.Addr().Is6() {
		family = bgp.NewFamily(bgp.AFI_IP6, safi)
	}
	nlri, err := bgp.NewIPAddrPrefix(prefix)
	if err != nil {
		return err
	}
	reach, err := bgp.NewPathAttributeMpReachNLRI(family, []bgp.PathNLRI{{NLRI: nlri}}, nextHop)
	if err != nil {
		return err
	}
	paths := []*apiutil.Path{{
		Family: family, Nlri: nlri,
		Attrs: []bgp.PathAttributeInterface{bgp.NewPathAttributeOrigin(bgp.BGP_ORIGIN_ATTR_TYPE_IGP), reach},
	}}
	if withdraw {
		return s.DeletePath(apiutil.DeletePathRequest{Paths: paths})
	}
	_, err = s.AddPath(apiutil.AddPathRequest{Paths: paths})
	return err
}
