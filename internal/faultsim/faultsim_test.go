package faultsim

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

var (
	seeds     = flag.Uint64("seeds", 0, "run this many seeds, and not just a few")
	firstSeed = flag.Uint64("first-seed", 1, "begin with this seed")
	pcapFile  = flag.String("pcap", "", "with -seeds 1, write every packet to this pcapng `file`")
	dotFile   = flag.String("dot", "", "with -seeds 1, write a Graphviz picture of the tree to this `file`")
	traceFile = flag.String("trace", "", "with -seeds 1, write a line for every packet to this `file`")
)

func TestFaults(t *testing.T)   { runSeeds(t, Faults, 48) }
func TestRecovery(t *testing.T) { runSeeds(t, Recovery, 48) }
func TestHandOver(t *testing.T) { runSeeds(t, HandOver, 12) }

func runSeeds(t *testing.T, run func(seed uint64, record bool) *Report, few uint64) {
	n := cmp.Or(*seeds, few)
	if n > 1 && *pcapFile+*dotFile+*traceFile != "" {
		t.Fatal("-pcap, -dot and -trace need -seeds 1")
	}
	// Each seed makes much garbage and keeps little, which the default pace suits badly.
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	counts, worst, failed := make(map[string]int), make(map[string]time.Duration), 0
	var mu sync.Mutex
	inParallel(n, func(i uint64) {
		seed := *firstSeed + i
		r := runSeed(t, run, seed, n == 1)
		mu.Lock()
		defer mu.Unlock()
		for what, count := range r.Counts {
			counts[what] += count
		}
		for what, d := range r.Worst {
			worst[what] = max(worst[what], d)
		}
		if n == 1 {
			t.Logf("\n%s\n\n%s\n%s", strings.Join(r.Story, "\n"), r.State, strings.Join(r.Problems, "\n"))
			writeFiles(t, r)
		}
		if len(r.Problems) > 0 {
			failed++
			t.Errorf("seed %d, %d routers: %s\nreplay: %s", seed, r.Routers, r.Problems[0], replay(t, seed))
		}
	})
	var summary strings.Builder
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&summary, "\n%9d  %s", counts[what], what)
	}
	for _, what := range slices.Sorted(maps.Keys(worst)) {
		fmt.Fprintf(&summary, "\n%8.2fs  longest %s", worst[what].Seconds(), what)
	}
	t.Logf("%d seeds from %d, %d failed%s", n, *firstSeed, failed, &summary)
}

// inParallel calls f for 0 to n-1, on as many cores as -cpu allows.
func inParallel(n uint64, f func(uint64)) {
	var next atomic.Uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1); i <= n; i = next.Add(1) {
				f(i - 1)
			}
		})
	}
	workers.Wait()
}

// runSeed names the seed of a panic too.
func runSeed(t *testing.T, run func(uint64, bool) *Report, seed uint64, record bool) (r *Report) {
	defer func() {
		if r == nil {
			t.Errorf("seed %d panics\nreplay: %s", seed, replay(t, seed))
		}
	}()
	return run(seed, record)
}

func replay(t *testing.T, seed uint64) string {
	return fmt.Sprintf("go test ./internal/faultsim -run '%s$' -v -first-seed %d -seeds 1", t.Name(), seed)
}

func writeFiles(t *testing.T, r *Report) {
	write := func(name string, content func() []byte) {
		if name != "" {
			assert.NoError(t, os.WriteFile(name, content(), 0o666))
		}
	}
	write(*pcapFile, func() []byte { return pcap(t, r) })
	write(*dotFile, func() []byte { return []byte(r.Graphviz) })
	write(*traceFile, func() []byte { return []byte(r.Packets.String()) })
}

func pcap(t *testing.T, r *Report) []byte {
	var b bytes.Buffer
	assert.NoError(t, r.Packets.WritePcap(&b))
	return b.Bytes()
}
