package software_test

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/mfibtest"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

type harness struct {
	forwarder *software.Forwarder
	mu        sync.Mutex
	out       map[int][][]byte
}

func (h *harness) Plane() mfib.ForwardingPlane  { return h.forwarder }
func (h *harness) Arrive(ifIndex int, p []byte) { h.forwarder.Receive(ifIndex, [][]byte{p}) }

func (h *harness) Interfaces() [4]mfib.Interface {
	return [4]mfib.Interface{{Index: 1, MTU: 1500}, {Index: 2, MTU: 1500}, {Index: 3, MTU: 1500}, {Index: 4, MTU: 1280}}
}

func (h *harness) Send(ifIndex int, packets [][]byte) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, p := range packets {
		h.out[ifIndex] = append(h.out[ifIndex], bytes.Clone(p))
	}
	return len(packets)
}

func (h *harness) Departed(ifIndex int) [][]byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	defer delete(h.out, ifIndex)
	return h.out[ifIndex]
}

func TestContract(t *testing.T) {
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		t.Run(family.String(), func(t *testing.T) {
			t.Parallel()
			mfibtest.Run(t, mfibtest.Config{
				Family: family, Holds: 256, Notifies: true, HandsOver: true,
				New: func(t *testing.T) mfibtest.Harness {
					h := &harness{out: make(map[int][][]byte)}
					var err error
					h.forwarder, err = software.New(software.Config{
						Family: family, Ports: h, PathSkew: 4 * time.Second, Limits: software.Limits{HoldTime: time.Minute},
					})
					require.NoError(t, err)
					return h
				},
			})
		})
	}
}
