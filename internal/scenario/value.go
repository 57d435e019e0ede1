package scenario

import (
	"fmt"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pimsm/pimsm/pim/pimtest"
)

// tolerance is how far a time may be from what a file says. It covers link
// delays and the moment that each event takes.
const tolerance = 60 * time.Millisecond

const none = "none"

func number(text string) int {
	n, err := strconv.ParseInt(text, 0, 32)
	must(err)
	return int(n)
}

// fitting reads a number that must fit a field.
func fitting[T uint8 | uint16 | uint32](text string) T {
	n, err := strconv.ParseUint(text, 0, bits.Len32(uint32(^T(0))))
	must(err)
	return T(n)
}

func unsigned(text string) uint32 { return fitting[uint32](text) }

func duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	must(err)
	return d
}

func yes(text string) bool {
	if text != "yes" && text != "no" {
		failf("%q is not yes or no", text)
	}
	return text == "yes"
}

// bounds reads "a..b", or "a" as "a..a".
func bounds[T any](text string, parse func(string) T) (low, high T) {
	a, b, isRange := strings.Cut(text, "..")
	if !isRange {
		b = a
	}
	return parse(a), parse(b)
}

// list reads "a,b,c" or "none". The result is never nil.
func list[T any](text string, parse func(string) T) []T {
	values := []T{}
	if text != none {
		for word := range strings.SplitSeq(text, ",") {
			values = append(values, parse(word))
		}
	}
	return values
}

// A fact is something observed, which a file may compare with what it expects.
type fact struct {
	text string
	is   func(want string) bool
}

type facts map[string]fact

func word(text string) fact {
	return fact{text, func(want string) bool { return want == text }}
}

func flag(b bool) fact {
	if b {
		return word("yes")
	}
	return word("no")
}

func count[T int | uint8 | uint32 | uint64](n T) fact {
	return fact{fmt.Sprint(n), func(want string) bool {
		low, high := bounds(want, unsigned)
		return uint64(low) <= uint64(n) && uint64(n) <= uint64(high)
	}}
}

// span is a length of time that is configured or sent, and so is exact.
func span(d time.Duration) fact {
	return fact{d.String(), func(want string) bool { return want != none && duration(want) == d }}
}

// optional is f, or "none".
func optional(present bool, f fact) fact {
	if !present {
		return word(none)
	}
	return fact{f.text, func(want string) bool { return want != none && f.is(want) }}
}

// timer is the time left until a deadline, or "off".
func (r *run) timer(deadline time.Time) fact {
	if deadline.IsZero() {
		return word("off")
	}
	left := deadline.Sub(r.net.Clock().Now())
	return fact{left.String(), func(want string) bool {
		if want == "off" {
			return false
		}
		low, high := bounds(want, duration)
		return low-tolerance <= left && left <= high+tolerance
	}}
}

// addrs is a set of addresses. With a link, a node's name means its primary
// address there.
func (r *run) addrs(l *pimtest.Link, got ...netip.Addr) fact {
	got = slices.DeleteFunc(slices.Clone(got), func(a netip.Addr) bool { return !a.IsValid() })
	slices.SortFunc(got, netip.Addr.Compare)
	return fact{fmt.Sprint(got), func(text string) bool {
		want := list(text, func(name string) netip.Addr { return r.addrOn(l, name) })
		slices.SortFunc(want, netip.Addr.Compare)
		return slices.Equal(got, want)
	}}
}

// differences lists the ways in which fs is not as wanted.
func (fs facts) differences(want map[string]string) []string {
	var wrong []string
	for _, key := range slices.Sorted(maps.Keys(want)) {
		f, ok := fs[key]
		if !ok {
			failf("%q is not one of %v", key, slices.Sorted(maps.Keys(fs)))
		}
		if !f.is(want[key]) {
			wrong = append(wrong, fmt.Sprintf("%s is %s, not %s", key, f.text, want[key]))
		}
	}
	return wrong
}
