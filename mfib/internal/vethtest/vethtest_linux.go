package vethtest

import (
	"encoding/binary"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
)

// Harness is a router's namespace, with veth pairs e0 to e3 to a second one.
type Harness struct {
	Router, Outside *netnstest.Namespace

	t       testing.TB
	plane   mfib.ForwardingPlane
	links   [4]mfib.Interface
	peers   map[int]int // from the router's index to the outside's
	fd      int
	capture *netnstest.Capture
	taken   map[int]int // how far Departed has read the capture
}

// New makes the namespaces, and calls open inside the router's.
func New(t testing.TB, open func() mfib.ForwardingPlane) *Harness {
	t.Helper()
	h := &Harness{Router: netnstest.New(t), Outside: netnstest.New(t), t: t, peers: make(map[int]int), taken: make(map[int]int)}
	for i, mtu := range [...]int{1500, 1500, 1500, 1280} {
		name := fmt.Sprint("e", i)
		netnstest.Veth(h.Router, name, h.Outside, name)
		h.Router.SetMTU(name, mtu)
		h.links[i] = mfib.Interface{Index: h.Router.Index(name), Name: name, MTU: mtu}
		h.peers[h.links[i].Index] = h.Outside.Index(name)
	}
	var err error
	h.Outside.Do(func() { h.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0) })
	if err != nil {
		t.Fatalf("vethtest: %v", err)
	}
	t.Cleanup(func() { _ = unix.Close(h.fd) })
	h.capture = h.Outside.Capture()
	h.Router.Do(func() { h.plane = inside{open(), h.Router} })
	return h
}

// inside changes interfaces from within the plane's namespace.
type inside struct {
	mfib.ForwardingPlane
	ns *netnstest.Namespace
}

func (p inside) SetInterface(i mfib.Interface) (err error) {
	p.ns.Do(func() { err = p.ForwardingPlane.SetInterface(i) })
	return err
}

// Plane implements mfibtest.Harness.
func (h *Harness) Plane() mfib.ForwardingPlane { return h.plane }

// Interfaces implements mfibtest.Harness.
func (h *Harness) Interfaces() [4]mfib.Interface { return h.links }

// Arrive implements mfibtest.Harness.
func (h *Harness) Arrive(ifIndex int, p []byte) {
	h.t.Helper()
	etherType, mac := []byte{0x08, 0x00}, [8]byte{0x01, 0x00, 0x5e, p[17] & 0x7f, p[18], p[19]}
	if p[0]>>4 == 6 {
		etherType, mac = []byte{0x86, 0xdd}, [8]byte{0x33, 0x33, p[36], p[37], p[38], p[39]}
	}
	to := unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16(etherType), Ifindex: h.peers[ifIndex], Halen: 6, Addr: mac}
	if err := unix.Sendto(h.fd, p, 0, &to); err != nil {
		h.t.Fatalf("vethtest: sending: %v", err)
	}
}

// Departed implements mfibtest.Harness.
func (h *Harness) Departed(ifIndex int) (packets [][]byte) {
	h.t.Helper()
	frames := h.capture.Frames()
	for _, f := range frames[h.taken[ifIndex]:] {
		if f.IfIndex == h.peers[ifIndex] && !f.Outgoing {
			packets = append(packets, f.IP)
		}
	}
	h.taken[ifIndex] = len(frames)
	return packets
}
