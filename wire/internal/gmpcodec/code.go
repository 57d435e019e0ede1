package gmpcodec

import (
	"math/bits"
	"time"
)

// A code is a number that is exact while its top bit is clear, and otherwise has
// three bits of exponent and a mantissa (RFC 9776 §4.1.1, RFC 9777 §5.1.3). A
// format is the width of that mantissa.
type format uint

const (
	code8  format = 4
	code16 format = 12
)

// topBit is also the first value that needs the exponent.
func (f format) topBit() int64 { return 1 << (f + 3) }

func (f format) maxCode() int64 { return 2*f.topBit() - 1 }

func (f format) value(code int64) int64 {
	if code < f.topBit() {
		return code
	}
	return (code&(1<<f-1) | 1<<f) << (code>>f&7 + 3)
}

// floor returns the largest code whose value is at most d, or zero.
func (f format) floor(d, unit time.Duration) int64 {
	v := min(max(int64(d/unit), 0), f.value(f.maxCode()))
	if v < f.topBit() {
		return v
	}
	exp := int64(bits.Len64(uint64(v))) - int64(f) - 4
	return f.topBit() | exp<<f | v>>(exp+3)&(1<<f-1)
}

// ceil returns the smallest code whose value is at least d, or the largest.
func (f format) ceil(d, unit time.Duration) int64 {
	code := f.floor(d, unit)
	if time.Duration(f.value(code))*unit < d && code < f.maxCode() {
		code++
	}
	return code
}
