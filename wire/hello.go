package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"
)

// Hello option types.
const (
	optionHoldtime      = 1
	optionLANPruneDelay = 2
	optionDRPriority    = 19
	optionGenerationID  = 20
	optionAddressList   = 24
	optionJoinAttribute = 26
	optionInterfaceID   = 31
)

const tBit = 0x8000

// The largest times that a LAN Prune Delay option can carry.
const (
	MaxPropagationDelay = (tBit - 1) * time.Millisecond
	MaxOverrideInterval = math.MaxUint16 * time.Millisecond
)

// Hello is a Hello message (RFC 7761 §4.9.2). An option is present only if its
// Has field is true. Of an option that is repeated, the last counts.
type Hello struct {
	Holdtime      Holdtime
	LANPruneDelay LANPruneDelay
	DRPriority    uint32
	GenerationID  uint32
	InterfaceID   InterfaceID

	HasHoldtime      bool
	HasLANPruneDelay bool
	HasDRPriority    bool
	HasGenerationID  bool
	HasInterfaceID   bool
	// HasJoinAttribute says that the sender can parse join attributes
	// (RFC 5384 §3.2). The option has no value.
	HasJoinAttribute bool

	// Addresses are the secondary addresses from all Address List options. They
	// need not be of the packet's family. Each run of one family is encoded as
	// one option.
	Addresses []netip.Addr
	// Unknown are the other options, in order. They are encoded last, unchecked.
	// An option leaves this list if a later version gives it a field.
	Unknown []HelloOption
}

// LANPruneDelay is the value of a LAN Prune Delay option. The times are encoded
// in whole milliseconds, rounded down.
type LANPruneDelay struct {
	// TrackingSupport is the T bit: the sender can disable Join suppression.
	TrackingSupport  bool
	PropagationDelay time.Duration
	OverrideInterval time.Duration
}

// InterfaceID is the value of an Interface Identifier option (RFC 6395).
type InterfaceID struct {
	RouterID uint32
	LocalID  uint32
}

// HelloOption is an option that the package does not interpret.
type HelloOption struct {
	Type  uint16
	Value []byte
}

// Type returns TypeHello.
func (*Hello) Type() Type { return TypeHello }

func (m *Hello) String() string {
	b := []byte("Hello")
	if m.HasHoldtime {
		b = fmt.Appendf(b, " holdtime=%v", m.Holdtime)
	}
	if d := m.LANPruneDelay; m.HasLANPruneDelay {
		b = fmt.Appendf(b, " prune-delay=%v/%v", d.PropagationDelay, d.OverrideInterval)
		if d.TrackingSupport {
			b = append(b, ",T"...)
		}
	}
	if m.HasDRPriority {
		b = fmt.Appendf(b, " dr-priority=%d", m.DRPriority)
	}
	if m.HasGenerationID {
		b = fmt.Appendf(b, " genid=%08x", m.GenerationID)
	}
	if len(m.Addresses) > 0 {
		b = fmt.Appendf(b, " addresses=%v", m.Addresses)
	}
	if m.HasJoinAttribute {
		b = append(b, " join-attribute"...)
	}
	if m.HasInterfaceID {
		var id [4]byte
		binary.BigEndian.PutUint32(id[:], m.InterfaceID.RouterID)
		b = fmt.Appendf(b, " interface-id=%v/%d", netip.AddrFrom4(id), m.InterfaceID.LocalID)
	}
	for _, o := range m.Unknown {
		b = fmt.Appendf(b, " option-%d", o.Type)
		if len(o.Value) > 0 {
			b = fmt.Appendf(b, "=%x", o.Value)
		}
	}
	return string(b)
}

// appendOption appends an option's type and length. A length that overflows its
// field makes the message too long as well, which Append refuses.
func appendOption(b []byte, typ uint16, length int) []byte {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, typ), uint16(length))
}

func (m *Hello) append(b []byte, _ Family) ([]byte, error) {
	be := binary.BigEndian
	b = appendHeader(b, TypeHello, 0)
	if m.HasHoldtime {
		b = be.AppendUint16(appendOption(b, optionHoldtime, 2), uint16(m.Holdtime))
	}
	if d := m.LANPruneDelay; m.HasLANPruneDelay {
		if d.PropagationDelay < 0 || d.PropagationDelay > MaxPropagationDelay ||
			d.OverrideInterval < 0 || d.OverrideInterval > MaxOverrideInterval {
			return nil, errRange
		}
		b = appendOption(b, optionLANPruneDelay, 4)
		b = be.AppendUint16(b, bit[uint16](d.TrackingSupport, tBit)|uint16(d.PropagationDelay.Milliseconds()))
		b = be.AppendUint16(b, uint16(d.OverrideInterval.Milliseconds()))
	}
	if m.HasDRPriority {
		b = be.AppendUint32(appendOption(b, optionDRPriority, 4), m.DRPriority)
	}
	if m.HasGenerationID {
		b = be.AppendUint32(appendOption(b, optionGenerationID, 4), m.GenerationID)
	}
	for list := m.Addresses; len(list) > 0; {
		f, n := FamilyOf(list[0]), 1
		if f == 0 {
			return nil, errAddress
		}
		for n < len(list) && FamilyOf(list[n]) == f {
			n++
		}
		b = appendOption(b, optionAddressList, n*f.unicastLen())
		for _, a := range list[:n] {
			b = appendUnicast(b, a)
		}
		list = list[n:]
	}
	if m.HasJoinAttribute {
		b = appendOption(b, optionJoinAttribute, 0)
	}
	if m.HasInterfaceID {
		b = appendOption(b, optionInterfaceID, 8)
		b = be.AppendUint32(be.AppendUint32(b, m.InterfaceID.RouterID), m.InterfaceID.LocalID)
	}
	for _, o := range m.Unknown {
		b = append(appendOption(b, o.Type, len(o.Value)), o.Value...)
	}
	return b, nil
}

func (d *Decoder) decodeHello(r *reader) *Hello {
	m := &d.hello
	*m, d.addrs, d.options = Hello{}, d.addrs[:0], d.options[:0]
	for len(r.b) > 0 {
		typ := r.uint16()
		v := reader{b: r.bytes(int(r.uint16()))}
		switch typ {
		case optionHoldtime:
			m.Holdtime, m.HasHoldtime = Holdtime(v.uint16()), true
		case optionLANPruneDelay:
			delay, interval := v.uint16(), v.uint16()
			m.HasLANPruneDelay = true
			m.LANPruneDelay = LANPruneDelay{
				TrackingSupport:  delay&tBit != 0,
				PropagationDelay: time.Duration(delay&^tBit) * time.Millisecond,
				OverrideInterval: time.Duration(interval) * time.Millisecond,
			}
		case optionDRPriority:
			m.DRPriority, m.HasDRPriority = v.uint32(), true
		case optionGenerationID:
			m.GenerationID, m.HasGenerationID = v.uint32(), true
		case optionAddressList:
			for len(v.b) > 0 {
				if a := v.unicast(); v.err == nil {
					d.addrs = append(d.addrs, a)
				}
			}
			// An address of unknown length ends its list, but like an unknown
			// option it must not cost the neighbor.
			if errors.Is(v.err, ErrUnsupported) {
				continue
			}
		case optionJoinAttribute:
			m.HasJoinAttribute = true
		case optionInterfaceID:
			m.InterfaceID, m.HasInterfaceID = InterfaceID{RouterID: v.uint32(), LocalID: v.uint32()}, true
		default:
			d.options = append(d.options, HelloOption{Type: typ, Value: v.b})
			continue
		}
		if v.err != nil || len(v.b) > 0 {
			r.fail(errOptionLen)
		}
	}
	m.Addresses, m.Unknown = tail(d.addrs, 0), tail(d.options, 0)
	return m
}
