package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// TestTriangle follows flows through their whole life, with every setting at its
// default:
//
//	source --- first ------------- last --- receiver
//	                \             /
//	                 '--- rp ----'
func TestTriangle(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		connect(c.first.node, c.last.node, shortNet)
		c.first.links, c.last.links = append(c.first.links, "last"), append(c.last.links, "first")
		c.last.Route(
			fmt.Sprint("add ", subnetPrefix(pim.IPv4, sourceNet), " via ", address(pim.IPv4, shortNet, c.first.id)),
			fmt.Sprint("add ", subnetPrefix(pim.IPv6, sourceNet), " via ", c.first.LinkLocal("last"), " dev first"))
		c.source.number("first", sourceNet, 11)
		first, rp, last := c.first.tap(), c.rp.tap(), c.last.tap()
		c.start()
		until := func(what string, done func() bool) { t.Helper(); netnstest.Eventually(t, what, done) }

		t.Log("an any-source receiver gets the very first packet")
		asmMember := c.join(n.group(1))
		asm := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
		asmMember.awaitPacket(asm, 1)
		assert.Positive(t, first.registered(asm, "rp"))
		assert.Positive(t, rp.forwarded(asm, "last"))

		t.Log("registering stops")
		until("a Register-Stop", func() bool {
			return slices.ContainsFunc(messagesTo[*wire.RegisterStop](rp, "first"), func(m *wire.RegisterStop) bool {
				return m.Source == asm.source && m.Group == asm.group
			})
		})
		until("packets arrive that were not registered", func() bool {
			return asmMember.count(asm, first.registered(asm, "rp")+1, streamLen) >= aWhile
		})

		t.Log("the flow moves to the short link")
		until("the source is pruned off the shared tree", func() bool { return last.pruned("rp", asm.source, asm.group, wire.RPT) })
		until("packets arrive that did not pass the RP", func() bool {
			long := max(first.registered(asm, "rp"), first.forwarded(asm, "rp"), rp.forwarded(asm, "last"))
			return asmMember.count(asm, long+1, streamLen) >= aWhile
		})
		assert.Positive(t, first.forwarded(asm, "last"))
		assert.Equal(t, 1, asmMember.count(asm, 1, 1), "copies of the first packet")
		checkShow(t, c, asm)

		t.Log("an SSM receiver gets only its source")
		ssmMember := c.receiver.listen("last", c.sourceAddr(), n.ssmGroup())
		c.first.awaitOutgoing(c.sourceAddr(), n.ssmGroup(), "last")
		other := c.source.sender("first", address(n.family, sourceNet, 11), n.ssmGroup()).stream()
		ssm := c.source.sender("first", c.sourceAddr(), n.ssmGroup()).stream()
		ssmMember.awaitPacket(ssm, 1)
		ssmMember.awaitMore(ssm)
		// The receiver's own kernel would filter the other source, so the links tell.
		require.Positive(t, other.sent())
		assert.Zero(t, ssmMember.count(other, 1, streamLen))
		assert.Zero(t, first.forwarded(other, "last")+first.forwarded(other, "rp")+last.forwarded(other, "receiver"))
		assert.Zero(t, first.registered(ssm, "rp")+first.registered(other, "rp"))
		other.stop()

		t.Log("a leave prunes")
		asmMember.leave()
		until("both trees are pruned", func() bool {
			return last.pruned("first", asm.source, asm.group, 0) &&
				last.pruned("rp", address(n.family, c.rpNet, c.rpID), asm.group, wire.RPT|wire.WC)
		})
		crossed := func() int {
			return max(first.forwarded(asm, "last"), first.forwarded(asm, "rp"), first.registered(asm, "rp"), last.forwarded(asm, "receiver"))
		}
		until("the flow crosses no link, though the other does", func() bool {
			before := crossed()
			ssmMember.awaitMore(ssm)
			return crossed() == before && asm.sent() > before
		})

		t.Log("cutting the short link reroutes")
		asmMember = c.join(asm.group)
		until("the flow is on the short link again", func() bool {
			return asmMember.count(asm, rp.forwarded(asm, "last")+1, streamLen) >= aWhile
		})
		c.first.Down("last") // the last hop sees only the carrier go, and keeps its route
		asmCut, ssmCut := asm.sent(), ssm.sent()
		asmMember.awaitMore(asm)
		ssmMember.awaitMore(ssm)
		assert.Greater(t, rp.forwarded(asm, "last"), asmCut)
		assert.Greater(t, rp.forwarded(ssm, "last"), ssmCut)

		t.Log("a daemon that stops says goodbye")
		c.rp.stop(syscall.SIGINT)
		until("the RP is forgotten", func() bool { return !c.first.knows(c.rp) && !c.last.knows(c.rp) })

		t.Run("tshark", func(t *testing.T) {
			seen := map[string]bool{}
			for _, frame := range dissect(t, first, rp, last) {
				for _, field := range []string{"pim.type", "igmp.type", "icmpv6.type"} {
					seen[field+" "+frame.Value(field)] = true
				}
			}
			for _, want := range []string{"pim.type 0", "pim.type 1", "pim.type 2", "pim.type 3", "igmp.type 0x11", "icmpv6.type 130"} {
				assert.True(t, seen[want], want)
			}
		})
	})
}

// checkShow runs the show commands at the last hop, while a flow is on the short link.
func checkShow(t *testing.T, c *chain, s *sender) {
	line := func(cells ...any) string {
		pattern := "(?m)^"
		for _, cell := range cells {
			pattern += regexp.QuoteMeta(fmt.Sprint(cell)) + " +"
		}
		return pattern
	}
	upstream := address(pim.IPv4, shortNet, c.first.id)
	if c.family == pim.IPv6 {
		upstream = c.first.LinkLocal("last")
	}
	assert.Regexp(t, line("first", upstream), c.last.show("neighbors"))
	routes := c.last.show("routes")
	assert.Regexp(t, line("*", s.group, "rp"), routes)
	assert.Regexp(t, line(s.source, s.group, "first", upstream, "receiver"), routes)

	var rows []route
	require.NoError(t, json.Unmarshal([]byte(c.last.show("routes", "--json")), &rows))
	assert.Equal(t, []route{
		{Source: netip.Addr{}, Group: s.group, Incoming: "rp", Outgoing: []string{"receiver"}},
		{Source: s.source, Group: s.group, Incoming: "first", Outgoing: []string{"receiver"}},
	}, rows)
}
