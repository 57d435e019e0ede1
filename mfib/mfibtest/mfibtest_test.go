package mfibtest

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

// memory is a harness around the software forwarder, with hooks that make the
// plane plainer or faulty.
type memory struct {
	*software.Forwarder
	hooks
	mu  sync.Mutex
	out map[int][][]byte
}

type hooks struct {
	update   func(*mfib.Update)
	report   func(*mfib.Report)
	activity func(*mfib.Activity)
	arrive   func([]byte)
	output   func([]byte) [][]byte
	keepLink bool
	serveErr error
}

func newMemory(t *testing.T, family wire.Family, h hooks) *memory {
	m := &memory{hooks: h, out: make(map[int][][]byte)}
	var err error
	m.Forwarder, err = software.New(software.Config{Family: family, Ports: m})
	require.NoError(t, err)
	return m
}

func (m *memory) Plane() mfib.ForwardingPlane { return m }

func (m *memory) Interfaces() [4]mfib.Interface {
	return [4]mfib.Interface{{Index: 1, MTU: 1500}, {Index: 40, MTU: 1500}, {Index: 300, MTU: 1500}, {Index: 1 << 30, MTU: 1280}}
}

func (m *memory) Arrive(ifIndex int, p []byte) {
	if m.arrive != nil {
		m.arrive(p)
	}
	m.Receive(ifIndex, [][]byte{p})
}

func (m *memory) Departed(ifIndex int) [][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer delete(m.out, ifIndex)
	return m.out[ifIndex]
}

func (m *memory) Send(ifIndex int, packets [][]byte) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range packets {
		copies := [][]byte{bytes.Clone(p)}
		if m.output != nil {
			copies = m.output(copies[0])
		}
		m.out[ifIndex] = append(m.out[ifIndex], copies...)
	}
	return len(packets)
}

func apply[T any](hook func(*T), values []T) {
	for i := range values {
		if hook != nil {
			hook(&values[i])
		}
	}
}

func (m *memory) Write(updates []mfib.Update) {
	apply(m.update, updates)
	m.Forwarder.Write(updates)
}

func (m *memory) ReadActivity(flows []mfib.Activity) error {
	defer apply(m.activity, flows)
	return m.Forwarder.ReadActivity(flows)
}

func (m *memory) RemoveInterface(index int) error {
	if m.keepLink {
		return nil
	}
	return m.Forwarder.RemoveInterface(index)
}

func (m *memory) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	return errors.Join(m.serveErr, m.Forwarder.Serve(ctx, func(reports []mfib.Report) {
		apply(m.report, reports)
		deliver(reports)
	}))
}

// verdict notes a failure in place of failing the test.
type verdict struct {
	testing.TB
	failed bool
}

func (v *verdict) Errorf(string, ...any) { v.failed = true }

func (v *verdict) Fatalf(string, ...any) {
	v.failed = true
	runtime.Goexit()
}

// failures returns the clauses that a plane breaks. Fake time makes waiting free.
func failures(t *testing.T, c Config, h hooks, only string) (names []string) {
	for _, clause := range clauses {
		if only != "" && clause.name != only {
			continue
		}
		synctest.Test(t, func(t *testing.T) {
			v, m := &verdict{TB: t}, newMemory(t, c.Family, h)
			var wg sync.WaitGroup
			wg.Go(func() { check(v, c, m, clause.check) })
			wg.Wait()
			if v.failed {
				names = append(names, clause.name)
			}
		})
	}
	return names
}

func plain(u *mfib.Update) { u.NextIIF, u.NextOIFs, u.Notify = 0, nil, false }

func TestSoundPlanesPass(t *testing.T) {
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		require.Empty(t, failures(t, Config{Family: family, Holds: 256, Notifies: true, HandsOver: true}, hooks{}, ""), "capable")
		require.Empty(t, failures(t, Config{Family: family}, hooks{
			update:   plain,
			report:   func(r *mfib.Report) { r.TTL = 0 },
			activity: func(a *mfib.Activity) { a.LastUsed = time.Time{} },
		}, ""), "plain, with counters alone")
		require.Empty(t, failures(t, Config{Family: family}, hooks{activity: func(a *mfib.Activity) {
			if !a.LastUsed.IsZero() {
				*a = mfib.Activity{Flow: a.Flow, LastUsed: a.LastUsed}
			}
		}}, "Activity"), "with LastUsed alone")
	}
}

func TestEachClauseCatchesAFault(t *testing.T) {
	mute := func(kind mfib.ReportKind, after int) hooks {
		return hooks{report: func(r *mfib.Report) {
			if r.Kind == kind {
				if after--; after < 0 {
					r.Kind = 0
				}
			}
		}}
	}
	editOutput := func(edit func([]byte)) hooks {
		return hooks{output: func(p []byte) [][]byte { edit(p); return [][]byte{p} }}
	}
	faults := []struct {
		clause string
		hooks
	}{
		{"Forward", hooks{output: func(p []byte) [][]byte { return [][]byte{p, p} }}},
		{"Forward", editOutput(func(p []byte) { inet.SetTOS(p, 0) })},
		{"Forward", hooks{serveErr: context.Canceled}},
		{"Rewrite", hooks{update: func(u *mfib.Update) {
			if u.Source.As4()[3] == 1 {
				u.IIF = 1
			}
		}}},
		{"Batch", hooks{update: func(u *mfib.Update) { u.Delete = u.Delete || u.Source.As4()[3] == 2 }}},
		{"Delete", hooks{update: func(u *mfib.Update) { u.Delete = false }}},
		{"AcceptNone", hooks{update: func(u *mfib.Update) {
			if u.IIF == 0 {
				u.IIF = 1
			}
		}}},
		{"TTL", hooks{arrive: func(p []byte) { inet.SetTTL(p, max(p[8], 2)) }}},
		{"MTU", hooks{arrive: func(p []byte) { p[6] |= 0x40; inet.UpdateChecksum(p) }}},
		{"LinkLocal", hooks{arrive: func(p []byte) { p[9] = inet.ProtoUDP; inet.UpdateChecksum(p) }}},
		{"RemoveInterface", hooks{keepLink: true}},
		{"Activity", hooks{activity: func(a *mfib.Activity) { a.Packets += a.WrongInterface }}},
		{"NoEntry", hooks{report: func(r *mfib.Report) { r.IfIndex = 1 }}},
		{"NoEntryRepeats", mute(mfib.NoEntry, 1)},
		{"WriteFromDeliver", mute(mfib.Register, 0)},
		{"WrongInterface", mute(mfib.WrongInterface, 2)},
		{"Notify", mute(mfib.Arrived, 1)},
		{"Register", hooks{report: func(r *mfib.Report) {
			if r.Packet != nil {
				inet.SetTTL(r.Packet, r.TTL-1)
			}
		}}},
		{"Inject", editOutput(func(p []byte) { inet.SetTTL(p, p[8]+1) })},
		{"HandOverFromLink", hooks{update: plain}},
		{"HandOverFromTunnel", mute(mfib.Arrived, 0)},
	}
	var tried []string
	for i, fault := range faults {
		c := Config{Family: wire.IPv4, Holds: 256, Notifies: true, HandsOver: true, Timeout: 3 * time.Second}
		require.NotEmpty(t, failures(t, c, fault.hooks, fault.clause), "fault %d passes %s", i, fault.clause)
		require.Empty(t, failures(t, c, hooks{}, fault.clause))
		tried = append(tried, fault.clause)
	}
	require.Len(t, slices.Compact(tried), len(clauses))
}
