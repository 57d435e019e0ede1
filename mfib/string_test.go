package mfib_test

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/pimsm/pimsm/mfib"
)

func ExampleUpdate_String() {
	flow := mfib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("239.1.1.1")}
	entry := mfib.Entry{Flow: flow, IIF: 1, OIFs: []int{3}, NextIIF: 2, NextOIFs: []int{3, 4}, Notify: true}
	fmt.Println(mfib.Update{Entry: entry})
	fmt.Println(mfib.Update{Entry: mfib.Entry{Flow: flow}, Delete: true, Err: errors.New("busy")})
	fmt.Println(mfib.Report{Kind: mfib.NoEntry, Flow: flow, IfIndex: 1})
	fmt.Println(mfib.Activity{Flow: flow, Packets: 2, Bytes: 200})
	// Output:
	// set (192.0.2.1,239.1.1.1) from 1 to [3], next from 2 to [3 4], notify
	// delete (192.0.2.1,239.1.1.1): busy
	// no entry (192.0.2.1,239.1.1.1) on 1
	// (192.0.2.1,239.1.1.1) 2 packets, 200 bytes, 0 on a wrong interface
}
