package gmpcodec

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

// Append appends m to b, checksum included.
func (p *Protocol) Append(b []byte, m gmp.Message, src, dst netip.Addr) ([]byte, error) {
	out, err := p.appendMessage(b, m)
	if err != nil {
		return b, err
	}
	// This also catches every count that overflowed its field.
	msg := out[len(b):]
	if len(msg) > maxPacketLen-p.ipHeaderLen {
		return b, errTooLong
	}
	sum, err := p.checksum(msg, src, dst)
	if err != nil {
		return b, err
	}
	binary.BigEndian.PutUint16(msg[2:], sum)
	return out, nil
}

// appendMessage appends m with a zero checksum.
func (p *Protocol) appendMessage(b []byte, m gmp.Message) ([]byte, error) {
	switch m := m.(type) {
	case *gmp.Query:
		return p.appendQuery(b, m)
	case *gmp.Report:
		return p.appendReport(b, m)
	case *gmp.Leave:
		return p.appendBase(b, p.leave, 0, m.Group)
	}
	return nil, errNoMessage
}

func (p *Protocol) appendAddrs(b []byte, addrs ...netip.Addr) ([]byte, error) {
	for _, a := range addrs {
		if wire.FamilyOf(a) != p.family {
			return nil, errAddress
		}
		v := a.As16()
		b = append(b, v[len(v)-p.addrLen:]...)
	}
	return b, nil
}

// appendBase appends a message of the older versions, which is also how the
// latest query starts.
func (p *Protocol) appendBase(b []byte, typ byte, code int64, group netip.Addr) ([]byte, error) {
	if p.family == wire.IPv4 {
		b = append(b, typ, byte(code), 0, 0)
	} else {
		b = append(b, typ, 0, 0, 0, byte(code>>8), byte(code), 0, 0)
	}
	return p.appendAddrs(b, group)
}

func (p *Protocol) responseFormat() format {
	if p.family == wire.IPv4 {
		return code8
	}
	return code16
}

func (p *Protocol) appendQuery(b []byte, m *gmp.Query) ([]byte, error) {
	group := m.Group
	if !group.IsValid() {
		group = p.family.Unspecified()
	}
	switch {
	case m.Version == p.latest:
	case m.Version == p.latest-1 && len(m.Sources) == 0:
		code := min(max(int64(m.MaxResponse/p.responseUnit), 0), p.responseFormat().maxCode())
		if p.family == wire.IPv4 {
			code = max(code, 1) // zero would make it version 1
		}
		return p.appendBase(b, p.query, code, group)
	case m.Version == 1 && len(m.Sources) == 0 && m.General():
		return p.appendBase(b, p.query, 0, group)
	default:
		return nil, errVersion
	}
	// Each time is rounded the safe way: hosts answer before the querier stops
	// waiting, and other routers wait at least as long as the querier does.
	b, err := p.appendBase(b, p.query, p.responseFormat().floor(m.MaxResponse, p.responseUnit), group)
	if err != nil {
		return nil, err
	}
	var flags byte
	if m.Robustness > 0 && m.Robustness <= maxQRV {
		flags = byte(m.Robustness)
	}
	if m.Suppress {
		flags |= suppressFlag
	}
	b = append(b, flags, byte(code8.ceil(m.Interval, time.Second)))
	return p.appendAddrs(binary.BigEndian.AppendUint16(b, uint16(len(m.Sources))), m.Sources...)
}

func (p *Protocol) appendReport(b []byte, m *gmp.Report) (_ []byte, err error) {
	switch {
	case m.Version >= 1 && m.Version < p.latest && len(m.Records) == 0:
		return p.appendBase(b, p.reports[m.Version-1], 0, m.Group)
	case m.Version != p.latest || m.Group.IsValid():
		return nil, errVersion
	}
	b = binary.BigEndian.AppendUint16(append(b, p.reports[m.Version-1], 0, 0, 0, 0, 0), uint16(len(m.Records)))
	for _, r := range m.Records {
		b = binary.BigEndian.AppendUint16(append(b, byte(r.Type), 0), uint16(len(r.Sources)))
		if b, err = p.appendAddrs(b, r.Group); err != nil {
			return nil, err
		}
		if b, err = p.appendAddrs(b, r.Sources...); err != nil {
			return nil, err
		}
	}
	return b, nil
}
