//go:build guest

package kernel

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// patient is a PathSkew that a stalled machine does not reach.
const patient = 3 * time.Second

func (r *rig) moving(from int) mfib.Entry {
	return mfib.Entry{IIF: from, OIFs: []int{r.c}, NextIIF: r.b, NextOIFs: []int{r.c}}
}

// The stream goes on while the plane changes its course, from the kernel and back.
func TestMoveInMidStream(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		for _, c := range []struct {
			injected bool
			lead     int // of the new path, in packets
		}{{false, 20}, {false, -20}, {true, 20}, {true, -20}} {
			t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
				t.Parallel()
				r := newRig(t, Config{Family: family, PathSkew: patient})
				r.serve()
				old := r.a
				if c.injected {
					old = mfib.RegisterTunnel
				}
				n, joined := 0, false
				// during streams until a step, which runs beside it, is done.
				during := func(step func()) {
					done := make(chan struct{})
					go func() { defer close(done); step() }()
					for more := 30; more > 0; n++ {
						r.send(old, n)
						if joined {
							r.send(r.b, n+c.lead)
						}
						time.Sleep(2 * time.Millisecond)
						select {
						case <-done:
							more--
						default:
						}
					}
				}
				r.write(mfib.Entry{IIF: old, OIFs: []int{r.c}})
				during(func() {})
				during(func() { r.write(r.moving(old)) })
				joined = true
				during(func() {
					assert.Equal(t, r.b, r.awaitReports(mfib.Arrived, 1)[0].IfIndex)
					r.write(mfib.Entry{IIF: r.b, OIFs: []int{r.c}})
					r.awaitReturn()
				})
				r.expect(r.c, series(0, n+c.lead)...)
				for _, report := range r.reported(mfib.WrongInterface) {
					assert.Equal(t, old, report.IfIndex)
				}
			})
		}
	})
}

// The packets that the kernel held came by the old path.
func TestMoveOfANewFlow(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, PathSkew: patient})
		r.serve()
		r.send(r.a, 0, 1)
		r.awaitReports(mfib.NoEntry, 1)
		r.write(r.moving(r.a))
		r.expect(r.c, 0, 1)
	})
}

// Copies for Notify have been forwarded by the kernel already.
func TestMoveAfterNotify(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, PathSkew: patient})
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.c}, Notify: true})
		r.send(r.a, 0, 1, 2)
		r.expect(r.c, 0, 1, 2)
		r.write(r.moving(r.a))
		r.serve()
		r.send(r.a, 3)
		r.expect(r.c, 0, 1, 2, 3)
	})
}

func TestCaptureFinishesChecksumsAndSkipsBatches(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, PathSkew: patient})
		r.number()
		r.serve()
		r.write(r.moving(r.a))
		send := r.source("e1", 100)
		send(make([]byte, 250))
		send(binary.BigEndian.AppendUint32(nil, 7))
		r.expect(r.c, 7)
		i := slices.IndexFunc(r.out[r.c], func(p []byte) bool { h, _ := inet.Parse(p); return h.Dst == r.flow.Group })
		udpPayload(t, r.out[r.c][i])
	})
}

func TestMoveThatNeverEnds(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, PathSkew: 20 * time.Millisecond})
		r.write(r.moving(r.a))
		r.send(r.a, 0)
		require.True(t, r.detoured())
		stop := r.serve()
		r.awaitReturn()
		netnstest.Eventually(t, "a plain report", func() bool {
			r.send(r.b, 9)
			return len(r.reported(mfib.WrongInterface)) > 0
		})
		stop()
		r.send(r.a, 1)
		r.expect(r.c, 0, 1)
	})
}

func TestFlowTooFastForADetour(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		const burst = maxBacklog + 500
		r := newRig(t, Config{Family: family, PathSkew: time.Minute})
		r.write(r.moving(r.a))
		r.send(r.b, 0) // which spends the kernel's report
		r.send(r.a, series(0, burst)...)
		r.serve()
		r.awaitReturn()
		assert.Equal(t, r.b, r.awaitReports(mfib.WrongInterface, 1)[0].IfIndex)
		r.send(r.a, burst)
		r.expect(r.c, series(0, burst+1)...)
	})
}

func TestMoreMovesThanTheFilterHolds(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, PathSkew: time.Minute})
		for i := range maxCaptured + 1 {
			r.flow = r.nthFlow(i)
			r.write(r.moving(r.a))
		}
		require.Empty(t, r.log.String())
		r.serve()
		r.send(r.b, 0)
		assert.Equal(t, mfib.Report{Kind: mfib.WrongInterface, Flow: r.flow, IfIndex: r.b}, r.awaitReports(mfib.WrongInterface, 1)[0])
		for _, i := range []int{0, maxCaptured - 1} {
			r.flow = r.nthFlow(i)
			r.send(r.b, 1)
			r.expect(r.c, 1)
		}

		deletes := make([]mfib.Update, maxCaptured+1)
		for i := range deletes {
			deletes[i].Flow, deletes[i].Delete = r.nthFlow(i), true
		}
		r.plane.Write(deletes)
		r.plane.mu.Lock()
		defer r.plane.mu.Unlock()
		assert.Zero(t, len(r.plane.moves)+len(r.plane.captured)+len(r.plane.shadows)+r.plane.timers.Len())
	})
}

func TestCountersSpanAMove(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, PathSkew: patient})
		r.serve()
		r.write(r.moving(r.a))
		r.send(r.a, 0, 1)
		r.send(r.b, 1, 2)
		r.expect(r.c, 0, 1, 2)
		r.write(mfib.Entry{IIF: r.d, OIFs: []int{r.c}}) // the route changes again
		assert.False(t, r.detoured())
		r.send(r.b, 3)
		r.send(r.d, 4)
		r.expect(r.c, 0, 1, 2, 4)
		activity := []mfib.Activity{{Flow: r.flow}}
		require.NoError(t, r.plane.ReadActivity(activity))
		assert.Equal(t, mfib.Activity{Flow: r.flow, Packets: 5, Bytes: uint64(5 * len(packet(r.flow, 0))), WrongInterface: 1}, activity[0])
	})
}
