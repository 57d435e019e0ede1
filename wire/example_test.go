package wire_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/pimsm/pimsm/wire"
)

func Example() {
	src, dst := netip.MustParseAddr("10.0.12.1"), wire.IPv4.AllPIMRouters()
	rp, source := netip.MustParseAddr("10.0.12.2"), netip.MustParseAddr("10.0.1.2")

	b, err := wire.Append(nil, &wire.JoinPrune{
		Upstream: rp,
		Holdtime: 210,
		Groups: []wire.GroupSet{{
			Group:  netip.MustParsePrefix("239.1.1.1/32"),
			Joins:  []wire.Source{{Addr: rp, Flags: wire.WC | wire.RPT}},
			Prunes: []wire.Source{{Addr: source, Flags: wire.RPT}},
		}},
	}, src, dst)
	if err != nil {
		log.Fatal(err)
	}

	var d wire.Decoder
	m, err := d.Decode(b, src, dst)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(m)
	// Output: Join/Prune to 10.0.12.2: Join(*,239.1.1.1) Prune(10.0.1.2,239.1.1.1,rpt)
}
