package btree

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTreeAgainstMap(t *testing.T) {
	const keys = 20000 // three levels
	for _, width := range []int{1, 2, 4} {
		rng := rand.New(rand.NewPCG(1, uint64(width)))
		key := func(n int) (k Key) {
			k[0] = uint64(n / 7)
			k[width-1] = k[width-1]*7 + uint64(n%7)
			return k
		}
		tree, model := New[int](width), map[int]int{}
		check := func() {
			t.Helper()
			require.Equal(t, len(model), tree.Len())
			first := rng.IntN(keys)
			last := first + rng.IntN(keys)
			var want, got []int
			for _, n := range slices.Sorted(maps.Keys(model)) {
				if n >= first && n <= last {
					want = append(want, model[n])
				}
			}
			tree.Ascend(key(first), key(last), func(_ Key, v int) bool {
				got = append(got, v)
				return true
			})
			require.Equal(t, want, got)
			for n := range keys {
				if v := tree.Get(key(n)); v != model[n] {
					t.Fatalf("key %d has %d, want %d", n, v, model[n])
				}
			}
		}
		for n := range keys / 2 {
			tree.Set(key(n), n+1)
			model[n] = n + 1
		}
		check()
		for _, setPercent := range []int{90, 50, 2, 70, 0, 30} {
			for i := range 3 * keys {
				if n := rng.IntN(keys); rng.IntN(100) < setPercent {
					tree.Set(key(n), i+1)
					model[n] = i + 1
				} else {
					tree.Delete(key(n))
					delete(model, n)
				}
			}
			check()
		}
		for n := range keys {
			tree.Delete(key(n))
			delete(model, n)
		}
		check()
		require.Empty(t, tree.root.children, "an empty tree keeps its nodes")
	}
}
