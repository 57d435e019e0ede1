package daemon

import (
	"fmt"
	"iter"
	"net/http"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/mfib"
)

// view is one request's look at one stack. Its methods are the tables, each of
// which returns false once yield has.
type view struct {
	*stack
	control.Query
	daemon *daemon
	names  map[int]string
}

func (d *daemon) views(q control.Query) (views []view) {
	names := d.linkNames()
	for _, s := range d.stacks {
		if q.HasFamily(s.familyName()) {
			views = append(views, view{s, q, d, names})
		}
	}
	return views
}

func (d *daemon) linkNames() map[int]string {
	names := map[int]string{0: "", mfib.RegisterTunnel: "register"}
	for _, l := range d.watcher.Links() {
		names[l.Index] = l.Name
	}
	return names
}

func (s *stack) familyName() string { return control.Word(s.family.String()) }

func (v view) name(ifIndex int) string {
	if name, ok := v.names[ifIndex]; ok {
		return name
	}
	return fmt.Sprint("if", ifIndex) // it has come or gone just now
}

// table serves one family's rows after the other's.
func table[Row any](d *daemon, rows func(view, func(Row) bool) bool) http.Handler {
	return control.Table(func(q control.Query) iter.Seq[Row] {
		return func(yield func(Row) bool) {
			for _, v := range d.views(q) {
				if !rows(v, yield) {
					return
				}
			}
		}
	})
}

// treeOf names a flow, which for (*,*,RP) has the RP as its source.
func treeOf(f mfib.Flow, rp netip.Addr) control.Tree {
	if !f.Group.IsValid() {
		return control.Tree{RP: f.Source}
	}
	return control.Tree{Source: f.Source, Group: f.Group, RP: rp}
}

func since(t time.Time) int64 { return int64(max(time.Since(t), 0) / time.Second) }

// until returns nil for a timer that is not running or never expires.
func until(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	return new(int64(max(time.Until(t), 0) / time.Second))
}
