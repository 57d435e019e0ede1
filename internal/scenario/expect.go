package scenario

import (
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/pim/pimtest"
)

// filter says which items must be accounted for. An empty list allows any, except
// that Hellos have to be asked for.
type filter struct {
	kinds []string
	nodes []*pimtest.Node
	links []*pimtest.Link
}

func (f *filter) holds(it *item) bool {
	from := it.packet.From
	return (len(f.kinds) == 0 && it.kind != kindHello || slices.Contains(f.kinds, it.kind)) &&
		(len(f.nodes) == 0 || slices.Contains(f.nodes, from.Node())) &&
		(len(f.links) == 0 || slices.Contains(f.links, from.Link()))
}

func (r *run) watch(st *statement) {
	r.watched = filter{}
	for _, w := range st.rest() {
		switch {
		case slices.Contains(kinds, w):
			r.watched.kinds = append(r.watched.kinds, w)
		case r.links[w] != nil:
			r.watched.links = append(r.watched.links, r.links[w])
		default:
			r.watched.nodes = append(r.watched.nodes, r.router(w).Node)
		}
	}
}

// wait lets time pass, and excuses everything that has been sent.
func (r *run) wait(st *statement) {
	r.net.Run(duration(st.next("a time")))
	r.pending = nil
}

// quiet lets time pass, in which nothing that is watched may be sent.
func (r *run) quiet(st *statement) {
	r.net.RunUntil(duration(st.next("a time")), func() bool {
		r.nothingElse(r.now())
		return false
	})
	r.nothingElse(r.now())
}

// nothingElse fails on a watched item that was sent by the given time, and
// forgets the others.
func (r *run) nothingElse(by time.Duration) {
	r.pending = slices.DeleteFunc(r.pending, func(it *item) bool {
		if it.packet.Time > by {
			return false
		}
		if r.watched.holds(it) {
			failf("unexpected %s in %.300s", it.kind, it.packet)
		}
		return true
	})
}

// expect lets time pass until a router has sent some terms, which must be within
// a window, and before anything else that is watched.
func (r *run) expect(st *statement) {
	node := r.router(st.next("a router")).Node
	if st.next("sends") != "sends" {
		failf(`write "expect ROUTER sends MESSAGE"`)
	}
	missing := map[term]bool{}
	for _, t := range r.terms(st) {
		missing[t] = true
	}
	earliest, latest := r.window(st)
	fewest, most := bounds(st.take("messages", "1"), number)
	want := st.options
	st.options = nil

	var near []string
	packets, looked := map[*pimtest.Packet]bool{}, 0
	first := latest
	r.net.RunUntil(max(0, latest-r.now()), func() bool {
		for ; looked < len(r.pending) && len(missing) > 0; looked++ {
			it := r.pending[looked]
			if !missing[it.term] || it.packet.From.Node() != node || it.packet.Time < earliest || it.packet.Time > latest {
				continue
			}
			if wrong := r.facts(it).differences(want); len(wrong) > 0 {
				near = wrong
				continue
			}
			delete(missing, it.term)
			packets[it.packet], first, r.pending[looked] = true, min(first, it.packet.Time), nil
		}
		return len(missing) == 0
	})
	r.pending = slices.DeleteFunc(r.pending, func(it *item) bool { return it == nil })
	if len(missing) > 0 {
		if near != nil {
			failf("sent, but %s", strings.Join(near, "; "))
		}
		failf("not sent from %.3fs to %.3fs (%d missing)", earliest.Seconds(), latest.Seconds(), len(missing))
	}
	if len(packets) < fewest || len(packets) > most {
		failf("sent in %d messages", len(packets))
	}
	// What came with it may be for the statements that follow.
	r.nothingElse(max(first-tolerance, r.lastEvent-1))
}

// window returns the times between which an expected packet must be sent.
func (r *run) window(st *statement) (earliest, latest time.Duration) {
	base, text := r.now(), st.take("after", "0s")
	st.with("at", func(v string) { base, text = r.marked, v })
	low, high := bounds(text, duration)
	return max(base+low-tolerance, r.lastEvent), base + high + tolerance
}
