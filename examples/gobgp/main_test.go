package main

import (
	"strings"
	"testing"

	"github.com/pimsm/pimsm/pim"
)

const want = picture + `
The BGP peer announces a unicast route through A.
  R sends Join/Prune to A: Join(S,G)
  H gets 10 of 10 packets, 0 lost, 0 duplicated

The BGP peer changes its next hop to B.
  R sends Join/Prune to B: Join(S,G)
  R sends Join/Prune to A: Prune(S,G)
  H gets 10 of 10 packets, 0 lost, 0 duplicated

The BGP peer announces a multicast route through A.
  R sends Join/Prune to A: Join(S,G)
  R sends Join/Prune to B: Prune(S,G)
  H gets 10 of 10 packets, 0 lost, 0 duplicated

The BGP peer withdraws the multicast route.
  R sends Join/Prune to B: Join(S,G)
  R sends Join/Prune to A: Prune(S,G)
  H gets 10 of 10 packets, 0 lost, 0 duplicated

The BGP peer withdraws the unicast route.
  R sends Join/Prune to B: Prune(S,G)
  H gets 0 of 10 packets, 10 lost, 0 duplicated
`

func TestTheJoinFollowsTheBestPath(t *testing.T) {
	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		t.Run(family.String(), func(t *testing.T) {
			t.Parallel()
			var out strings.Builder
			if err := run(t.Context(), &out, family); err != nil {
				t.Fatal(err)
			}
			if out.String() != want {
				t.Errorf("got:\n%s\nwant:\n%s", out.String(), want)
			}
		})
	}
}
