package mfib

import (
	"fmt"
	"net/netip"
	"strconv"
)

// String returns the RFC's notation, "(S,G)", with "*" for a zero address.
func (f Flow) String() string {
	return "(" + orWildcard(f.Source) + "," + orWildcard(f.Group) + ")"
}

func orWildcard(a netip.Addr) string {
	if !a.IsValid() {
		return "*"
	}
	return a.String()
}

// The types that embed Flow need methods of their own, or they would print as it.

// String returns one line for people.
func (e Entry) String() string {
	s := fmt.Sprintf("%v from %d to %v", e.Flow, e.IIF, e.OIFs)
	if e.NextIIF != 0 {
		s += fmt.Sprintf(", next from %d to %v", e.NextIIF, e.NextOIFs)
	}
	if e.Notify {
		s += ", notify"
	}
	return s
}

// String returns one line for people.
func (u Update) String() string {
	s := "set " + u.Entry.String()
	if u.Delete {
		s = "delete " + u.Flow.String()
	}
	if u.Err != nil {
		s += ": " + u.Err.Error()
	}
	return s
}

// String returns one line for people.
func (a Activity) String() string {
	return fmt.Sprintf("%v %d packets, %d bytes, %d on a wrong interface", a.Flow, a.Packets, a.Bytes, a.WrongInterface)
}

// String returns one line for people.
func (r Report) String() string { return fmt.Sprintf("%v %v on %d", r.Kind, r.Flow, r.IfIndex) }

// String returns the kind's name in lower case.
func (k ReportKind) String() string {
	switch k {
	case NoEntry:
		return "no entry"
	case WrongInterface:
		return "wrong interface"
	case Register:
		return "register"
	case Arrived:
		return "arrived"
	}
	return "report kind " + strconv.Itoa(int(k))
}
