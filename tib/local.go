package tib

import (
	"errors"

	"github.com/pimsm/pimsm/mfib"
)

// Local is the local membership state of §4.1.2 to §4.1.4.
type Local uint8

// The local membership states.
const (
	LocalNoInfo Local = iota
	// LocalInclude is local_receiver_include.
	LocalInclude
	// LocalExclude is local_receiver_exclude: members want the group but not this
	// source.
	LocalExclude
)

// String returns the RFC's name for the state.
func (l Local) String() string {
	if l > LocalExclude {
		return "invalid"
	}
	return [...]string{"NoInfo", "Include", "Exclude"}[l]
}

// MarshalText returns what String does, for JSON.
func (l Local) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// LocalChange is a new local membership state.
type LocalChange struct {
	// Flow has no source for (*,G). With no group, and an RP as its source, it is
	// a border router's wish for (*,*,RP).
	Flow  mfib.Flow
	State Local
}

// ErrLimit is returned for a change that needs more entries than
// Settings.MaxEntries allows.
var ErrLimit = errors.New("tib: the limit on entries is reached")

// SetLocal changes local membership on an interface. It makes all the changes or
// none.
func (t *TIB) SetLocal(ifIndex int, changes []LocalChange) error {
	ifc := t.ifaces[ifIndex]
	if ifc == nil {
		return errors.New("tib: no such interface")
	}
	missing := 0
	for _, c := range changes {
		if !t.isKey(c.Flow) || c.State > LocalExclude {
			return errors.New("tib: not a membership that can be routed")
		}
		if c.State != LocalNoInfo && t.get(addrOf(c.Flow.Group), addrOf(c.Flow.Source)) == nil {
			missing++
		}
	}
	if missing > 0 && t.entries.Len()+missing > t.settings.MaxEntries {
		return ErrLimit
	}
	for i, c := range changes {
		group, source := addrOf(c.Flow.Group), addrOf(c.Flow.Source)
		e := t.get(group, source)
		if e == nil {
			if c.State == LocalNoInfo {
				continue
			}
			if i >= leastWork && t.spent() >= sliceTime {
				t.lookUpLater(source)
			}
			e = t.create(group, source)
		}
		e.needLink(ifc).local = c.State
		t.touch(e)
	}
	t.settleTouched()
	return nil
}

// isKey reports whether f names an entry of any kind.
func (t *TIB) isKey(f mfib.Flow) bool {
	if !f.Group.IsValid() {
		return t.isSource(f.Source)
	}
	return t.isGroup(f.Group) && (!f.Source.IsValid() || t.isSource(f.Source))
}
