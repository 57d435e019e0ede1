package netnstest_test

import (
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/internal/testenv"
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

// reach sends a datagram from one namespace to an address of another.
func reach(t *testing.T, from, to *netnstest.Namespace, addr string) {
	t.Helper()
	var server net.PacketConn
	var client net.Conn
	var err error
	to.Do(func() { server, err = net.ListenPacket("udp", net.JoinHostPort(addr, "0")) })
	require.NoError(t, err)
	defer server.Close()
	from.Do(func() { client, err = net.Dial("udp", server.LocalAddr().String()) })
	require.NoError(t, err)
	defer client.Close()
	_, err = client.Write([]byte("hello"))
	require.NoError(t, err)
	require.NoError(t, server.SetDeadline(time.Now().Add(netnstest.Timeout)))
	_, _, err = server.ReadFrom(make([]byte, 16))
	require.NoError(t, err)
}

func TestUnicastCrossesARouterAndABridge(t *testing.T) {
	a, r, b := netnstest.New(t), netnstest.NewRouter(t), netnstest.New(t)
	netnstest.Veth(a, "e0", r, "e0")
	netnstest.Veth(r, "e1", b, "e0")
	r.Bridge("br0", "e1")
	a.AddAddr("e0", "10.0.1.2/24", "fd00:1::2/64")
	r.AddAddr("e0", "10.0.1.1/24", "fd00:1::1/64")
	r.AddAddr("br0", "10.0.2.1/24", "fd00:2::1/64")
	b.AddAddr("e0", "10.0.2.2/24", "fd00:2::2/64")
	a.Route("add 0.0.0.0/0 via 10.0.1.1", "add ::/0 via "+r.LinkLocal("e0").String()+" dev e0")
	capture := b.Capture()
	reach(t, a, b, "10.0.2.2")
	reach(t, a, b, "fd00:2::2")
	assert.True(t, slices.ContainsFunc(capture.Frames(), func(f netnstest.Frame) bool {
		return !f.Outgoing && f.IfIndex == b.Index("e0") && f.IP[0] == 0x45 && string(f.IP[28:]) == "hello"
	}))
}

func TestTunPair(t *testing.T) {
	a, b := netnstest.New(t), netnstest.New(t)
	netnstest.TunPair(a, "t0", b, "t0")
	a.AddAddr("t0", "10.0.0.1 peer 10.0.0.2/32")
	b.AddAddr("t0", "10.0.0.2 peer 10.0.0.1/32")
	reach(t, a, b, "10.0.0.2")
}

func TestProcessRunsInside(t *testing.T) {
	n := netnstest.New(t)
	netnstest.Veth(n, "inside0", n, "inside1")
	p := n.Start(testenv.Command(t, "cat"), "/proc/net/dev")
	assert.Zero(t, p.Wait())
	assert.Contains(t, p.Output(), "inside0")
	_, err := net.InterfaceByName("inside0")
	assert.Error(t, err, "the test itself is outside")
}
