package pim_test

import (
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/routetable"
	"github.com/pimsm/pimsm/tib"
)

// eachNumber sets each number of a struct to -1 in turn, and passes its name to f.
func eachNumber(settings any, f func(field string)) {
	v := reflect.ValueOf(settings).Elem()
	for _, field := range reflect.VisibleFields(v.Type()) {
		if number := v.FieldByIndex(field.Index); number.CanInt() {
			old := number.Int()
			number.SetInt(-1)
			f(field.Name)
			number.SetInt(old)
		}
	}
}

func TestABadTimerOrLimitIsNamed(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newFakeHost().config()
		c.Family = family
		for _, settings := range []any{&c.Timers, &c.Limits, &c.BSR.Timers, &c.BSR.Limits} {
			eachNumber(settings, func(field string) {
				_, err := pim.New(c)
				assert.Regexp(t, `\b`+field+`\b`, err)
			})
		}

		r, err := pim.New(c)
		require.NoError(t, err)
		defer r.Close()
		var link pim.InterfaceConfig
		eachNumber(&link.Timers, func(field string) {
			assert.Regexp(t, `\b`+field+`\b`, r.SetInterface(pim.Link{Index: 1}, link))
		})
	})
}

func TestANilPartIsNamed(t *testing.T) {
	for field, edit := range map[string]func(*pim.Config){
		"Transport": func(c *pim.Config) { c.Transport = (*fakeHost)(nil) },
		"Plane":     func(c *pim.Config) { c.Plane = (*software.Forwarder)(nil) },
		"MRIB":      func(c *pim.Config) { c.MRIB = (*routetable.Table)(nil) },
		"Rand":      func(c *pim.Config) { c.Rand = (*rand.PCG)(nil) },
		"Clock":     func(c *pim.Config) { c.Clock = (*pimtest.Clock)(nil) },
	} {
		c := newFakeHost().config()
		edit(&c)
		_, err := pim.New(c)
		assert.ErrorContains(t, err, "Config."+field+" is a nil *")
	}
}

func TestTheTIBNamesABadField(t *testing.T) {
	type host struct{ tib.Host }
	c := tib.Config{
		Family: pim.IPv4, Host: host{}, Plane: fakePlane{}, Rand: rand.New(rand.NewPCG(1, 1)),
		Settings: tib.Settings{
			AssertTime: time.Minute, AssertOverrideInterval: time.Second, KeepalivePeriod: time.Minute, RPKeepalivePeriod: time.Minute,
			RegisterSuppressionTime: time.Minute, RegisterProbeTime: time.Second, RateInterval: time.Second, MaxEntries: 1, MaxFlows: 1,
		},
	}
	refused := func(field string) {
		_, err := tib.New(c)
		assert.Regexp(t, `\.`+field+`\b`, err)
	}
	eachNumber(&c.Settings, refused)
	c.Plane = (*software.Forwarder)(nil)
	refused("Plane")
	c.Host = (*host)(nil)
	refused("Host")
}
