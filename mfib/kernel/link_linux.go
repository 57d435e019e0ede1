package kernel

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/mfib"
)

// tunVIF is the tun device's. As no packet arrives there, it is also the parent
// of an entry that accepts none.
const tunVIF vif = 0

type link struct {
	index   int
	name    string
	vif     vif
	control []byte
}

// SetInterface adds an interface to the table, or changes its MTU. The link may
// be down. It fails beyond [MaxInterfaces].
func (p *Plane) SetInterface(i mfib.Interface) error {
	if i.Name == "" {
		i.Name = strconv.Itoa(i.Index)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return errClosed
	}
	if err := p.setLink(i); err != nil {
		return fmt.Errorf("kernel: interface %s: %w", i.Name, err)
	}
	return nil
}

func (p *Plane) setLink(i mfib.Interface) error {
	l, known := p.links[i.Index]
	switch {
	case i.Index <= 0 || i.Index > math.MaxInt32:
		return fmt.Errorf("index %d is out of range", i.Index)
	case i.Index == p.tun.index:
		return errors.New("it is the register tunnel's own device")
	case !known && len(p.links) == MaxInterfaces:
		return fmt.Errorf("a kernel multicast table has %d interfaces, %d links and the register tunnel: "+
			"use the software plane, or spread the links over VRFs", maxVIFs, MaxInterfaces)
	case !known:
		l = &link{index: i.Index, vif: p.freeVIF(), control: linkControl(p.config.Family, i.Index)}
	}
	// A known link may have been deleted and made again under its old index.
	switch err := p.table.addVIF(l.vif, i.Index); {
	case err == nil, known && errors.Is(err, unix.EADDRINUSE):
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return fmt.Errorf("there is no link with index %d that can carry %v", i.Index, p.config.Family)
	default:
		return err
	}
	if err := p.forwarder.SetInterface(i); err != nil {
		if !known {
			_ = p.table.deleteVIF(l.vif)
		}
		return err
	}
	l.name = i.Name
	if !known {
		p.links[l.index], p.byVIF[l.vif], p.lastVIF = l, l, l.vif
		p.checkRPFilter(l.name)
	}
	return nil
}

// freeVIF goes round, because entries name a removed link's vif until the router
// has rewritten them.
func (p *Plane) freeVIF() vif {
	for v := p.lastVIF; ; {
		if v = (v + 1) % maxVIFs; v != tunVIF && p.byVIF[v] == nil {
			return v
		}
	}
}

// RemoveInterface takes an interface out of the table. The link may be gone.
func (p *Plane) RemoveInterface(index int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.links[index]
	if p.closed {
		return errClosed
	} else if l == nil {
		return nil
	}
	delete(p.links, index)
	p.byVIF[l.vif] = nil
	if err := errors.Join(p.table.deleteVIF(l.vif), p.forwarder.RemoveInterface(index)); err != nil {
		return fmt.Errorf("kernel: removing interface %s: %w", l.name, err)
	}
	return nil
}

// checkRPFilter names the setting by which the kernel drops packets before ipmr
// sees them, and so without any report.
func (p *Plane) checkRPFilter(name string) {
	if p.sysctls == nil {
		return
	}
	mode, sysctl := "0", ""
	for _, conf := range []string{"all", name} { // the higher value counts
		text, _ := p.sysctls.ReadFile(conf + "/rp_filter")
		if value := strings.TrimSpace(string(text)); value > mode {
			mode, sysctl = value, "net.ipv4.conf."+strings.ReplaceAll(conf, ".", "/")+".rp_filter"
		}
	}
	attrs := []slog.Attr{slog.String("interface", name), slog.String("sysctl", sysctl)}
	switch mode {
	case "0":
	case "1":
		p.say(slog.LevelWarn, "strict rp_filter drops a shared tree's packets unless the route to their source uses the same link; set it to 0 or 2", attrs...)
	default:
		p.say(slog.LevelInfo, "loose rp_filter drops multicast from sources to which there is no route", attrs...)
	}
}
