package gmpcodec

import (
	"testing"
	"time"
)

func TestEveryCode(t *testing.T) {
	const unit = time.Millisecond
	for _, c := range []struct {
		format format
		codes  int64
		// The formulas of RFC 9776 §4.1.1 and RFC 9777 §5.1.3.
		float func(code int64) int64
	}{
		{code8, 0x100, func(code int64) int64 { return (code&0xf | 0x10) << (code&0x70>>4 + 3) }},
		{code16, 0x10000, func(code int64) int64 { return (code&0xfff | 0x1000) << (code&0x7000>>12 + 3) }},
	} {
		for code := range c.codes {
			want := code
			if code >= c.codes/2 {
				want = c.float(code)
			}
			f, d := c.format, time.Duration(want)*unit
			got := [...]int64{f.value(code), f.floor(d-1, unit), f.floor(d, unit), f.ceil(d, unit), f.ceil(d+1, unit)}
			if want := [...]int64{want, max(code-1, 0), code, code, min(code+1, c.codes-1)}; got != want {
				t.Fatalf("code %#x: value, floors and ceilings are %v, want %v", code, got, want)
			}
		}
	}
}
