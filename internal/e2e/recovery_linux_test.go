package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// packetsIn returns how many packets of a stream make up a length of time.
func packetsIn(d time.Duration) int { return int(d / pace) }

// sendInStep sends a packet, and waits out the pace and an answer from each router. A
// busy machine thus slows the stream as it does the routers, and a count of packets
// measures the protocol's delays alone.
func (s *sender) sendInStep(routers ...*router) {
	s.send()
	time.Sleep(s.pace)
	for _, r := range routers {
		table[neighbor](r, "neighbors")
	}
}

// PIM is turned off at one end of a triangle's short link, while the unicast route
// still leads over that link.
func TestFlowReturnsToTheSharedTree(t *testing.T) {
	t.Parallel()
	for end, link := range map[string]string{"first": "last", "last": "first"} {
		t.Run(end, func(t *testing.T) {
			bothFamilies(t, func(t *testing.T, n network) {
				c := n.triangle()
				file := filepath.Join(t.TempDir(), "pimsmd.toml")
				require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, "interface = [{name = %q}]", link), 0o600))
				var changed *router
				for _, r := range c.routers() {
					flags := rpFlags(c.rpNet, c.rpID)
					if r.name == end {
						changed, flags = r, append(flags, "--config", file)
						r.links = slices.DeleteFunc(r.links, func(name string) bool { return name == link })
					}
					r.start(flags...)
				}
				meet(c.first, c.rp)
				meet(c.rp, c.last)
				meet(c.first, c.last)

				l := c.join(n.group(1))
				s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
				netnstest.Eventually(t, "the flow takes the short link alone", func() bool {
					return c.last.entry(s.source, s.group).Incoming == "first" &&
						slices.Equal(c.first.entry(s.source, s.group).Outgoing, []string{"last"})
				})
				l.awaitMore(s)
				s.stop()

				require.NoError(t, os.WriteFile(file, nil, 0o600))
				out, err := exec.Command(pimsmd(t), "reload", "--socket", changed.socket).CombinedOutput()
				require.NoError(t, err, "%s", out)
				cut := s.sent()
				for l.count(s, cut+1, streamLen) == 0 {
					require.Less(t, s.sent()-cut, packetsIn(3*time.Second), "packets lost")
					s.sendInStep(c.routers()...)
				}
				t.Logf("the flow is back after %d packets", s.sent()-cut)
				l.awaitMore(s.stream())
				assert.Equal(t, "rp", c.last.entry(s.source, s.group).Incoming)
			})
		})
	}
}

// Two routers pull each new flow onto a LAN through different upstream routers, and both
// switch to the source's tree. The planes report a flow's stray packets only once in a
// second or three, and the (S,G) Assert must not wait for the second report.
//
//	                  .--- high ---.     .--- left --- receiver
//	source --- top ---              lan
//	                  '--- low ----'     '--- right --- receiver
func TestDuplicatesOnALANEndQuickly(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		const flows = 5 // The order of the Joins and the Asserts differs from flow to flow.
		source, top := n.host("source", 10), n.router("top", 1)
		upstream := []*router{n.router("low", 2), n.router("high", 3)}
		downstream := []*router{n.router("left", 4), n.router("right", 5)}
		receivers := []*node{n.host("receiver", 20), n.host("receiver", 21)}
		attach(source, top, sourceNet)
		top.links = []string{"source", "low", "high"}
		n.share(upstream[0].node, upstream[1].node, downstream[0].node, downstream[1].node)
		for i, up := range upstream {
			down := downstream[i]
			connect(top.node, up.node, upperNet+i)
			up.route(everywhere, top.node, upperNet+i)
			down.route(everywhere, up.node, lanNet)
			attach(receivers[i], down, receiverNet+i)
			up.links, down.links = []string{"top", "lan"}, []string{"lan", "receiver"}
		}
		onLAN := slices.Concat(upstream, downstream)
		for _, r := range append([]*router{top}, onLAN...) {
			r.start(rpFlags(sourceNet, top.id)...)
		}
		for _, r := range onLAN {
			netnstest.Eventually(t, r.name+" knows the LAN's routers", func() bool {
				return r.neighborsOn("lan") == len(onLAN)-1
			})
		}

		for flow := range flows {
			group := n.group(flow)
			var members []*listener
			for i, up := range upstream {
				members = append(members, receivers[i].listen(downstream[i].name, netip.Addr{}, group))
				top.awaitOutgoing(netip.Addr{}, group, up.name)
			}
			s := source.sender("top", address(n.family, sourceNet, source.id), group)
			for range aWhile {
				s.sendInStep(upstream...)
			}
			for i, l := range members {
				netnstest.Eventually(t, "the flow goes on", func() bool {
					s.sendInStep(upstream...)
					return l.count(s, aWhile+1, streamLen) > 0
				})
				got := l.tally(s, 1, aWhile)
				t.Logf("%v behind %s: %d duplicated, %d lost", group, downstream[i].name, got.duplicated, len(got.lost))
				assert.Less(t, got.duplicated, packetsIn(200*time.Millisecond), "duplicates of %v", group)
			}
		}
	})
}
