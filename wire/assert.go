package wire

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
)

// The infinite metric of an AssertCancel (RFC 7761 §4.6.4), which are also the
// largest values that fit.
const (
	InfinitePreference = math.MaxInt32
	InfiniteMetric     = math.MaxUint32
)

const (
	assertRPT    = 1 << 31
	assertPacked = 0x01 // flag bit 0, RFC 9466
)

// Assert is an Assert message (RFC 7761 §4.9.6).
type Assert struct {
	// Source may be the unspecified address in an Assert(*,G). Append takes the
	// zero address for that too.
	Source, Group netip.Addr
	// RPT is the R bit, set in an Assert(*,G) and in an AssertCancel.
	RPT bool
	// Preference is the metric preference, at most InfinitePreference.
	Preference uint32
	Metric     uint32
}

// Type returns TypeAssert.
func (*Assert) Type() Type { return TypeAssert }

func (m *Assert) String() string {
	flow, rpt := flowString(m.Source, m.Group), ""
	if m.RPT {
		if m.Preference == InfinitePreference && m.Metric == InfiniteMetric {
			return "AssertCancel(" + flow + ")"
		}
		rpt = " rpt"
	}
	return fmt.Sprintf("Assert(%s)%s preference=%d metric=%d", flow, rpt, m.Preference, m.Metric)
}

func (m *Assert) append(b []byte, f Family) ([]byte, error) {
	if m.Preference > InfinitePreference {
		return nil, errRange
	}
	b, err := appendFlow(appendHeader(b, TypeAssert, 0), f, m.Source, m.Group)
	if err != nil {
		return nil, err
	}
	b = binary.BigEndian.AppendUint32(b, bit[uint32](m.RPT, assertRPT)|m.Preference)
	return binary.BigEndian.AppendUint32(b, m.Metric), nil
}

func (d *Decoder) decodeAssert(r *reader, f Family, flags byte) *Assert {
	if flags&assertPacked != 0 {
		r.fail(errPackedAssert)
	}
	m := &d.assert
	m.Source, m.Group = r.flow(f)
	preference := r.uint32()
	m.RPT, m.Preference, m.Metric = preference&assertRPT != 0, preference&^assertRPT, r.uint32()
	return m
}
