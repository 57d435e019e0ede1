package afpacket

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/epoll"
	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// ports has a socket for each interface, so that a flood on one link overflows
// no other's queue, and one epoll set by which a single goroutine reads them all.
type ports struct {
	family  wire.Family
	epoch   timer.Epoch
	epollFD int
	epoll   *os.File // owns epollFD
	closing sync.WaitGroup

	// mu keeps a socket from being closed while in use. The forwarder's lock, where
	// both are held, is taken first.
	mu      sync.Mutex
	closed  bool
	byIndex map[int]*port
	joins   *localJoins // nil if they cannot be read
	sender  sender
	totals  Counters
	log     *limit.Log
}

func newPorts(c Config) (*ports, error) {
	probe, err := packetSocket()
	if err != nil {
		return nil, fmt.Errorf("afpacket: %w", err)
	}
	_ = unix.Close(probe)

	set, fd, err := epoll.Open()
	if err != nil {
		return nil, fmt.Errorf("afpacket: epoll: %w", err)
	}
	ps := &ports{
		family: c.Family, epoch: timer.NewEpoch(time.Now()),
		epollFD: fd, epoll: set,
		byIndex: make(map[int]*port), log: limit.NewLog(c.Logger),
	}
	if ps.joins, err = openLocalJoins(c.Family); err != nil {
		ps.warn(noLocalDelivery, "all", err)
	}
	return ps, nil
}

const noLocalDelivery = "programs on this router will not receive forwarded multicast"

func (ps *ports) warn(msg, link string, err error) {
	ps.log.Log(ps.epoch.Time(time.Now()), slog.LevelWarn, msg, slog.String("interface", link), slog.Any("error", err))
}

// open makes sure that an interface has a working port, and reports whether that
// took a new one.
func (ps *ports) open(i mfib.Interface) (opened bool, err error) {
	if i.Name == "" {
		i.Name = strconv.Itoa(i.Index)
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.closed {
		return false, errClosed
	}
	if p := ps.byIndex[i.Index]; p != nil {
		if _, err := p.readLink(); err == nil {
			p.name = i.Name
			return false, nil
		}
		ps.discard(p) // the link is gone, and another may have its index
	}
	p, err := openPort(ps.family, i)
	if err != nil {
		return false, fmt.Errorf("afpacket: interface %s: %w", i.Name, err)
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(i.Index)}
	if err := unix.EpollCtl(ps.epollFD, unix.EPOLL_CTL_ADD, p.fd, &event); err != nil {
		p.close()
		return false, fmt.Errorf("afpacket: interface %s: epoll: %w", i.Name, err)
	}
	ps.byIndex[i.Index] = p
	// On loopback, programs hear the packet socket itself.
	if ps.joins != nil && !p.loopback {
		if p.rawFD, err = openRaw(ps.family, i.Index); err != nil {
			ps.warn(noLocalDelivery, i.Name, err)
		}
		ps.readJoins()
	}
	return true, nil
}

var errClosed = fmt.Errorf("afpacket: %w", os.ErrClosed)

func (ps *ports) readJoins() {
	if ps.joins == nil || ps.closed {
		return
	}
	if err := ps.joins.read(); err != nil {
		ps.warn(noLocalDelivery, "all", err)
	}
}

func (ps *ports) remove(index int) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.byIndex[index]; p != nil {
		ps.discard(p)
	}
}

func (ps *ports) discard(p *port) {
	delete(ps.byIndex, p.index)
	ps.totals.Overflows += p.overflows()
	_ = unix.EpollCtl(ps.epollFD, unix.EPOLL_CTL_DEL, p.fd, nil) // closing does as much, later
	// Closing a packet socket waits for an RCU grace period, and the router should not.
	ps.closing.Go(p.close)
}

func (ps *ports) counters() Counters {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.byIndex {
		ps.totals.Overflows += p.overflows()
	}
	return ps.totals
}

func (ps *ports) close() error {
	ps.mu.Lock()
	again := ps.closed
	ps.closed = true
	for _, p := range ps.byIndex {
		ps.discard(p)
	}
	ps.mu.Unlock()
	if again {
		return nil
	}
	ps.closing.Wait()
	err := ps.epoll.Close()
	if ps.joins != nil {
		err = errors.Join(err, ps.joins.file.Close())
	}
	return err
}
