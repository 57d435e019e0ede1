package kernel

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/internal/localjoin"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

// Plane is a kernel multicast routing table. Its methods may be called from any
// goroutine and any network namespace. Interface indexes are the kernel's.
type Plane struct {
	config Config
	epoch  timer.Epoch
	wakeup chan struct{} // for Serve: there are reports, or a new deadline
	// forwarder has an entry for each flow that is registered, injected or moving.
	forwarder *software.Forwarder

	// mu is taken before the forwarder's lock.
	mu      sync.Mutex
	closed  bool
	table   table
	tun     tun
	capture capture // not open with PlainHandOver
	output  output
	sysctls *os.Root // net.ipv4.conf, or nil
	log     *limit.Log

	links   map[int]*link
	byVIF   [maxVIFs]*link
	lastVIF vif

	// An ordinary entry is in none of these: only the kernel has it.
	taps    map[flowKey]tap
	shadows map[mfib.Flow]*shadow
	moves   map[mfib.Flow]*move

	// captured is the moves that the capture's filter should name.
	captured    []*move
	filterStale bool
	// residue says that the tun may hold packets of a tap that is gone.
	residue bool
	// How many packets each has given since it was last empty.
	tunRun, captureRun int

	timers  timer.Queue[*timer.Func]
	reports []mfib.Report // those that come from neither the kernel nor the forwarder
	lost    uint64        // for want of room in reports
	buf     []byte
	one     [1][]byte
	update  [1]mfib.Update
}

var errClosed = fmt.Errorf("kernel: %w", os.ErrClosed)

func open(c Config) (*Plane, error) {
	const frameRoom = 1<<16 + 256
	p := &Plane{
		config: c, epoch: timer.NewEpoch(time.Now()), wakeup: make(chan struct{}, 1), log: limit.NewLog(c.Logger),
		links: make(map[int]*link), taps: make(map[flowKey]tap), buf: make([]byte, frameRoom),
		shadows: make(map[mfib.Flow]*shadow), moves: make(map[mfib.Flow]*move),
	}
	if err := p.openAll(); err != nil {
		_ = p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Plane) openAll() (err error) {
	c := &p.config
	p.forwarder, err = software.New(software.Config{Family: c.Family, Ports: (*ports)(p), PathSkew: c.PathSkew})
	if err != nil {
		return err
	}
	if err := p.table.open(c.Family, c.Table); err != nil {
		return err
	}
	if err := p.tun.open(c.Family, p.table.fd); err != nil {
		return err
	}
	if err := p.table.addVIF(tunVIF, p.tun.index); err != nil {
		return fmt.Errorf("adding %s to the table: %w", p.tun.name, err)
	}
	if err := p.output.open(c.Family); err != nil {
		return err
	}
	if p.output.joinList, err = localjoin.Open(c.Family); err != nil {
		p.say(slog.LevelWarn, noLocalDelivery, slog.Any("error", err))
	}
	if c.Family == wire.IPv4 {
		p.sysctls, _ = os.OpenRoot("/proc/sys/net/ipv4/conf") // only warnings depend on it
	}
	if c.PlainHandOver {
		return nil
	}
	return p.capture.open(c.Family)
}

// Close empties the table and gives it up. It ends Serve with an error, and must
// not be called from Serve's deliver.
func (p *Plane) Close() error {
	p.mu.Lock()
	again := p.closed
	p.closed = true
	p.mu.Unlock()
	if again {
		return nil
	}
	p.wake()
	// Each waits for its reader, which may want the lock.
	err := errors.Join(p.table.close(), p.tun.close(), p.capture.close(), p.output.close())
	if p.output.joinList != nil {
		err = errors.Join(err, p.output.joinList.Close())
	}
	if p.sysctls != nil {
		err = errors.Join(err, p.sysctls.Close())
	}
	return err
}

// Inject forwards a packet that was taken out of a Register. It fails only if
// that is no IP packet of the family.
func (p *Plane) Inject(packet []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return errClosed
	}
	h, ok := inet.Parse(packet)
	if !ok || wire.FamilyOf(h.Dst) != p.config.Family {
		return fmt.Errorf("kernel: the injected packet is not sound %v", p.config.Family)
	}
	s := p.shadows[mfib.Flow{Source: h.Src, Group: h.Dst}]
	if s == nil || !s.injects {
		return nil
	}
	s.packets++
	s.bytes += uint64(h.TotalLen)
	return p.forwarder.Inject(packet)
}

// Counters returns the totals so far.
func (p *Plane) Counters() Counters {
	p.mu.Lock()
	defer p.mu.Unlock()
	detour := p.forwarder.Counters()
	return Counters{Detour: detour, ReportsLost: detour.ReportsLost + p.lost}
}

func (p *Plane) now() timer.Time { return p.epoch.Time(time.Now()) }

func (p *Plane) say(level slog.Level, msg string, attrs ...slog.Attr) {
	p.log.Log(p.now(), level, msg, attrs...)
}

func (p *Plane) wake() {
	select {
	case p.wakeup <- struct{}{}:
	default:
	}
}

// routable reports whether the kernel may have an entry for a flow. It would take
// one with a zero source for (*,G).
func (p *Plane) routable(f mfib.Flow) bool {
	return wire.FamilyOf(f.Source) == p.config.Family && wire.FamilyOf(f.Group) == p.config.Family &&
		inet.IsRoutableSource(f.Source) && inet.IsRoutableGroup(f.Group)
}
