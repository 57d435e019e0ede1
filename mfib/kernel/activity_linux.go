package kernel

import (
	"errors"
	"fmt"
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/mfib"
)

// ReadActivity fills in the counters. Each flow costs a system call or two,
// whatever the table's size.
func (p *Plane) ReadActivity(flows []mfib.Activity) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return errClosed
	}
	for i := range flows {
		a := &flows[i]
		if !p.routable(a.Flow) {
			continue
		}
		c, err := p.steadyCounts(a.Flow)
		if errors.Is(err, unix.EADDRNOTAVAIL) {
			continue
		} else if err != nil {
			return fmt.Errorf("kernel: reading the counters of %v: %w", a.Flow, err)
		}
		a.Packets, a.Bytes, a.WrongInterface = c.accepted(), c.acceptedBytes(), uint64(c.wrongIf)
		if s := p.shadows[a.Flow]; s != nil {
			a.Packets += s.packets
			a.Bytes += s.bytes
			a.WrongInterface -= min(s.captured, a.WrongInterface)
		}
	}
	return nil
}

// steadyCounts reads until two readings agree. The kernel counts a packet first,
// and its being on a wrong interface later, so one reading may take it for accepted.
func (p *Plane) steadyCounts(f mfib.Flow) (sgCounts, error) {
	const tries = 3
	c, err := p.table.counts(f)
	for i := 0; i < tries && err == nil && c.wrongIf != 0; i++ {
		last := c
		if c, err = p.table.counts(f); c.accepted() == last.accepted() {
			break
		}
	}
	return c, err
}

func (c sgCounts) accepted() uint64 {
	// The counters wrap on a 32-bit machine, and are not read at one instant.
	const slack = 1 << 10
	if c.wrongIf-c.packets < slack {
		return 0
	}
	return uint64(c.packets - c.wrongIf)
}

// acceptedBytes supposes that wrong and accepted packets are of one mean size.
func (c sgCounts) acceptedBytes() uint64 {
	if c.wrongIf >= c.packets {
		return 0
	}
	hi, lo := bits.Mul64(uint64(c.bytes), c.accepted())
	share, _ := bits.Div64(hi, lo, uint64(c.packets))
	return share
}
