package daemon

import (
	"context"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/pim"
)

// eventBuffer is how far a watcher may fall behind before it misses events.
const eventBuffer = 4096

// events follows the routers until ctx ends.
func (d *daemon) events(ctx context.Context, q control.Query) <-chan control.Event {
	rows := make(chan control.Event)
	for _, v := range d.views(q) {
		sub := v.router.Subscribe(eventBuffer)
		context.AfterFunc(ctx, sub.Close)
		v.names = d.linkNames() // its own, as it adds to them
		go v.relay(sub, func(row control.Event) {
			select {
			case rows <- row:
			case <-ctx.Done():
			}
		})
	}
	return rows
}

func (v view) relay(sub *pim.Subscription, send func(control.Event)) {
	var missed uint64
	for e := range sub.Events() {
		if _, known := v.names[e.IfIndex]; !known {
			for _, l := range v.daemon.watcher.Links() {
				v.names[l.Index] = l.Name
			}
		}
		row := control.Event{
			Time: e.Time, Family: v.familyName(), Kind: string(e.Kind), Tree: treeOf(e.Flow, netip.Addr{}),
			Interface: v.name(e.IfIndex), Address: e.Addr, Zone: e.Zone, Reason: e.Reason,
		}
		aboutSource := !v.Source.IsValid() || row.Group.IsValid() && v.HasSource(row.Source)
		if v.HasInterface(row.Interface) && v.HasGroup(row.Group) && aboutSource {
			send(row)
		}
		if now := sub.Missed(); now > missed {
			send(control.Event{Time: time.Now(), Family: v.familyName(), Kind: "events_missed", Count: now - missed})
			missed = now
		}
	}
}
