package software

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/pimsm/pimsm/internal/part"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// Forwarder forwards the packets of one address family. Its methods may be
// called from any goroutine.
type Forwarder struct {
	family wire.Family
	ports  Ports
	clock  func() time.Time
	epoch  timer.Epoch
	onWake func()
	skew   time.Duration
	limits Limits
	seed   maphash.Seed
	wakeup chan struct{} // for Serve

	mu         sync.Mutex
	now        timer.Time
	timers     timer.Queue[*timer.Func]
	links      map[int]*link
	entries    map[mfib.Flow]*entry
	unresolved map[mfib.Flow]*unresolved
	heldBytes  int
	// sightingRoom is what is left of Limits.HandOverPackets.
	sightingRoom int
	reports      reportQueues
	busy         []*link // those with packets to flush
	fragments    []byte  // backs the fragments among those packets
	injected     []byte
	counters     Counters
	dropped      dropCounts
}

var _ mfib.ForwardingPlane = (*Forwarder)(nil)

type link struct {
	index, mtu int
	out        [][]byte
}

type entry struct {
	iif    int
	oifs   []int
	notify bool
	// registers is how many of the flow's packets are in the Register queue.
	registers int32
	muted     []mutedLink
	handOver  *handOver

	packets, bytes, wrongInterface uint64
	lastUsed                       timer.Time
	ttl                            uint8 // of the last packet
}

// New returns a forwarder without interfaces or entries.
func New(c Config) (*Forwarder, error) {
	if c.Family != wire.IPv4 && c.Family != wire.IPv6 {
		return nil, errors.New("software: Config.Family must be IPv4 or IPv6")
	}
	if err := part.Required("Config.Ports", c.Ports); err != nil {
		return nil, fmt.Errorf("software: %w", err)
	}
	skew := cmp.Or(c.PathSkew, 500*time.Millisecond)
	if skew < time.Millisecond || skew > time.Minute {
		return nil, fmt.Errorf("software: Config.PathSkew is %v, not from 1ms to 1m", skew)
	}
	limits, err := c.Limits.withDefaults()
	if err != nil {
		return nil, err
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	return &Forwarder{
		family: c.Family, ports: c.Ports, onWake: c.Wake, skew: skew, limits: limits,
		clock: c.Now, epoch: timer.NewEpoch(c.Now()),
		seed: maphash.MakeSeed(), sightingRoom: limits.HandOverPackets,
		wakeup:     make(chan struct{}, 1),
		links:      make(map[int]*link),
		entries:    make(map[mfib.Flow]*entry),
		unresolved: make(map[mfib.Flow]*unresolved),
	}, nil
}

// enter takes the lock, reads the clock and does the timed work that is due.
func (f *Forwarder) enter() {
	f.mu.Lock()
	f.now = max(f.now, f.epoch.Time(f.clock()))
	for t, ok := f.timers.Pop(f.now); ok; t, ok = f.timers.Pop(f.now) {
		t.Fire()
	}
}

// leave sends what has been queued, and releases the lock.
func (f *Forwarder) leave() {
	defer f.mu.Unlock()
	f.flush()
}

func (f *Forwarder) schedule(t *timer.Func, at timer.Time) {
	before := f.timers.Next()
	f.timers.Set(t, at)
	if before == 0 || f.timers.Next() < before {
		f.wake()
	}
}

func (f *Forwarder) wake() {
	select {
	case f.wakeup <- struct{}{}:
	default:
	}
	if f.onWake != nil {
		f.onWake()
	}
}

// SetInterface adds an interface or changes its MTU. An MTU of zero means 1500.
func (f *Forwarder) SetInterface(i mfib.Interface) error {
	const minMTU = 68 // RFC 791 §3.2
	if i.MTU == 0 {
		i.MTU = 1500
	}
	if i.Index <= 0 {
		return fmt.Errorf("software: interface index %d is not positive", i.Index)
	}
	if i.MTU < minMTU {
		return fmt.Errorf("software: interface %d has an MTU of %d, below the %d that IP needs", i.Index, i.MTU, minMTU)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.links[i.Index] = &link{index: i.Index, mtu: i.MTU}
	return nil
}

// RemoveInterface stops forwarding from and to an interface. It never fails.
func (f *Forwarder) RemoveInterface(index int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.links, index)
	return nil
}

// Write applies updates in order. A new entry releases the packets held for its
// flow, so Write may send packets and queue reports.
func (f *Forwarder) Write(updates []mfib.Update) {
	f.enter()
	defer f.leave()
	for i := range updates {
		u := &updates[i]
		if u.Delete {
			f.remove(u.Flow)
			u.Err = nil
		} else {
			u.Err = f.install(&u.Entry)
		}
	}
}

func (f *Forwarder) remove(flow mfib.Flow) {
	if e := f.entries[flow]; e != nil {
		f.dropHandOver(e)
		delete(f.entries, flow)
	}
}

func (f *Forwarder) install(to *mfib.Entry) error {
	if wire.FamilyOf(to.Source) != f.family || wire.FamilyOf(to.Group) != f.family || !to.Group.IsMulticast() {
		return fmt.Errorf("software: %v is not an %v source and group", to.Flow, f.family)
	}
	e := f.entries[to.Flow]
	if e == nil {
		if len(f.entries) >= f.limits.Entries {
			return fmt.Errorf("software: no room for %v: Limits.Entries is %d", to.Flow, f.limits.Entries)
		}
		e = new(entry)
		f.entries[to.Flow] = e
	}
	if e.iif != to.IIF || !slices.Equal(e.oifs, to.OIFs) {
		// What the router had no use for a moment ago may now call for an Assert.
		e.muted = e.muted[:0]
	}
	f.rewriteHandOver(e, to)
	e.iif, e.oifs, e.notify = to.IIF, append(e.oifs[:0], to.OIFs...), to.Notify
	f.release(to.Flow, e)
	return nil
}

// ReadActivity fills in the counters and LastUsed. It never fails.
func (f *Forwarder) ReadActivity(flows []mfib.Activity) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i := range flows {
		a := &flows[i]
		if e := f.entries[a.Flow]; e != nil {
			a.Packets, a.Bytes, a.WrongInterface = e.packets, e.bytes, e.wrongInterface
			a.LastUsed, a.TTL = f.epoch.Clock(e.lastUsed), e.ttl
		}
	}
	return nil
}
