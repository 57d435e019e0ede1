package afpacket

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/mmsg"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// track is a router's namespace with one input link and some outputs. Its far
// ends drop what they get.
type track struct {
	router *netnstest.Namespace
	links  []int // the input first
	feeder int
	burst  []mmsg.Header
}

var trackFlow = mfib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("239.1.1.1")}

func newTrack(t testing.TB, size, outputs int) *track {
	tr, outside := &track{router: netnstest.New(t)}, netnstest.New(t)
	for i := range 1 + outputs {
		name := fmt.Sprint("e", i)
		netnstest.Veth(tr.router, name, outside, name)
		tr.links = append(tr.links, tr.router.Index(name))
	}
	tr.feeder = boundSocket(t, outside, outside.Index("e0"), 0)
	frame := []byte{1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 1, 8, 0}
	h := inet.Header{Src: trackFlow.Source, Dst: trackFlow.Group, TTL: 9, Protocol: inet.ProtoUDP}
	frame = append(inet.AppendHeader(frame, h, size-inet.IPv4HeaderLen), make([]byte, size-inet.IPv4HeaderLen)...)
	v := mmsg.Iovec(frame)
	tr.burst = make([]mmsg.Header, batchSize)
	for i := range tr.burst {
		tr.burst[i].Iov, tr.burst[i].Iovlen = &v, 1
	}
	return tr
}

func boundSocket(t testing.TB, ns *netnstest.Namespace, ifIndex int, protocol uint16) (fd int) {
	var err error
	ns.Do(func() { fd, err = packetSocket() })
	require.NoError(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	growBuffers(fd)
	require.NoError(t, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifIndex, Protocol: networkOrder(protocol)}))
	return fd
}

// feed queues a batch at the router.
func (tr *track) feed(t testing.TB) {
	if n, errno := mmsg.Send(tr.feeder, tr.burst); n != batchSize {
		t.Fatalf("fed %d packets: %v", n, errno)
	}
}

// plane returns a plane on the track, and one turn of the loop that Serve runs.
func (tr *track) plane(t testing.TB) (p *Plane, turn func()) {
	tr.router.Do(func() {
		p = open(t, wire.IPv4)
		for _, index := range tr.links {
			require.NoError(t, p.SetInterface(mfib.Interface{Index: index}))
		}
	})
	write(t, p, mfib.Entry{Flow: trackFlow, IIF: tr.links[0], OIFs: tr.links[1:]})
	conn, err := p.ports.epoll.SyscallConn()
	require.NoError(t, err)
	require.NoError(t, p.ports.epoll.SetReadDeadline(time.Now().Add(10*netnstest.Timeout)))
	round := newReceiver(p.ports, p.forwarder).round
	return p, func() {
		if err := conn.Read(round); err != nil {
			t.Fatal(err)
		}
	}
}

// copyLoop returns one turn of the least that a packet-socket forwarder can do:
// one recvmmsg, and one sendmmsg of the same frames for each output.
func (tr *track) copyLoop(t testing.TB) (turn func() (sent int)) {
	in := boundSocket(t, tr.router, tr.links[0], unix.ETH_P_IP)
	var outs []int
	for _, index := range tr.links[1:] {
		outs = append(outs, boundSocket(t, tr.router, index, 0))
	}
	const room = 2048
	msgs, iovecs, buf := make([]mmsg.Header, batchSize), make([]unix.Iovec, batchSize), make([]byte, batchSize*room)
	for i := range msgs {
		iovecs[i] = mmsg.Iovec(buf[i*room:][:room])
		msgs[i].Iov, msgs[i].Iovlen = &iovecs[i], 1
	}
	return func() (sent int) {
		n, _ := mmsg.Receive(in, msgs)
		if n == 0 {
			return 0
		}
		for i := range n {
			iovecs[i].SetLen(int(msgs[i].N))
		}
		for _, out := range outs {
			copies, _ := mmsg.Send(out, msgs[:n])
			sent += copies
		}
		for i := range n {
			iovecs[i].SetLen(room)
		}
		return sent
	}
}

// BenchmarkThroughput gives the plane and the bare loop a batch each by turns, on
// like links, so that both meet the same machine. Only the forwarding is timed,
// which includes the kernel's work up to the drop at the far end. The rates are
// of packets taken in, on one core. On a busy machine only the median of the
// turns' ratios means much.
func BenchmarkThroughput(b *testing.B) {
	for _, size := range []int{200, 1400} {
		for _, outputs := range []int{1, 8} {
			b.Run(fmt.Sprintf("bytes=%d/outputs=%d", size, outputs), func(b *testing.B) {
				ours, bare := newTrack(b, size, outputs), newTrack(b, size, outputs)
				plane, planeTurn := ours.plane(b)
				bareTurn := bare.copyLoop(b)
				var planeTime, bareTime time.Duration
				bareSent, ratios := 0, make([]float64, 0, 1<<18)
				b.ReportAllocs()
				for b.Loop() {
					ours.feed(b)
					start := time.Now()
					planeTurn()
					planeTook := time.Since(start)

					bare.feed(b)
					start = time.Now()
					bareSent += bareTurn()
					bareTook := time.Since(start)

					planeTime, bareTime = planeTime+planeTook, bareTime+bareTook
					ratios = append(ratios, 100*bareTook.Seconds()/planeTook.Seconds())
				}
				planeSent, want := float64(plane.Counters().Sent), float64(b.N*batchSize*outputs)
				require.InEpsilon(b, want, planeSent, 0.01)
				require.InEpsilon(b, want, bareSent, 0.01)
				planeRate := planeSent / float64(outputs) / planeTime.Seconds()
				bareRate := float64(bareSent/outputs) / bareTime.Seconds()
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(planeRate, "plane-pkt/s")
				b.ReportMetric(bareRate, "bare-pkt/s")
				b.ReportMetric(100*planeRate/bareRate, "%-of-bare")
				slices.Sort(ratios)
				b.ReportMetric(ratios[len(ratios)/2], "median-%")
			})
		}
	}
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	tr := newTrack(t, 200, 2)
	plane, turn := tr.plane(t)
	require.Zero(t, testing.AllocsPerRun(100, func() {
		tr.feed(t)
		turn()
	}))
	require.Greater(t, plane.Counters().Sent, uint64(100*batchSize))
}

func TestOverflowsAreCounted(t *testing.T) {
	tr := newTrack(t, 1400, 1)
	plane, turn := tr.plane(t)
	const batches = 120 // more than the largest buffer holds
	for range batches {
		tr.feed(t)
	}
	for c := plane.Counters(); c.Received+c.Overflows < batches*batchSize; c = plane.Counters() {
		turn()
	}
	require.NoError(t, plane.RemoveInterface(tr.links[0]))
	c := plane.Counters()
	require.NotZero(t, c.Overflows)
	require.EqualValues(t, batches*batchSize, c.Received+c.Overflows)
}
