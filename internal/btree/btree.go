// Package btree is an ordered map for keys made of addresses.
//
// Order gives what a hash table cannot: output that does not depend on chance,
// everything under a prefix without a full scan, and a scan that can stop and
// go on later while the map changes. It also takes less memory.
package btree

import (
	"math/bits"
	"slices"
)

// Key is compared word by word. A tree uses as many words as its width.
type Key [4]uint64

// fanout is the most keys that a node holds.
const fanout = 64

// Tree is a B+ tree. Not even reading it is safe for concurrent use.
type Tree[V any] struct {
	root  *node[V]
	width int
	len   int

	// finger is the leaf that was last used, as the next key is often near it. It
	// holds the keys from lo up to hi, of which nil is no bound.
	finger *node[V]
	lo, hi []uint64
}

// node is a leaf, with a value for each key, or has a child for each key. A
// child's key is at most its least, except that the first is never consulted.
type node[V any] struct {
	keys     []uint64
	values   []V
	children []*node[V]
}

// New returns an empty tree whose keys are width words long.
func New[V any](width int) *Tree[V] {
	return &Tree[V]{root: new(node[V]), width: width}
}

// Len returns the number of keys.
func (t *Tree[V]) Len() int { return t.len }

// Get returns k's value, or the zero value.
func (t *Tree[V]) Get(k Key) (v V) {
	n := t.leaf(&k)
	if i, found := t.search(n, &k, 0); found {
		return n.values[i]
	}
	return v
}

// leaf returns the leaf in which k belongs.
func (t *Tree[V]) leaf(k *Key) *node[V] {
	if t.finger != nil && (t.lo == nil || compare(t.lo, k) <= 0) && (t.hi == nil || compare(t.hi, k) > 0) {
		return t.finger
	}
	var lo, hi []uint64
	n := t.root
	for n.children != nil {
		i := t.child(n, k)
		if i > 0 {
			lo = t.key(n, i)
		}
		if i+1 < len(n.children) {
			hi = t.key(n, i+1)
		}
		n = n.children[i]
	}
	t.finger, t.lo, t.hi = n, lo, hi
	return n
}

// Set adds k or replaces its value.
func (t *Tree[V]) Set(k Key, v V) {
	if n := t.leaf(&k); n.len() < fanout {
		t.set(n, &k, v, false)
		return
	}
	t.finger = nil
	if right := t.set(t.root, &k, v, true); right != nil {
		keys := append(make([]uint64, t.width), right.keys[:t.width]...)
		t.root = &node[V]{keys: keys, children: []*node[V]{t.root, right}}
	}
}

// Delete removes k, if it is there.
func (t *Tree[V]) Delete(k Key) {
	t.finger = nil
	t.delete(t.root, &k)
	for len(t.root.children) == 1 {
		t.root = t.root.children[0]
	}
}

// Ascend calls f in order for the keys from first to last inclusive, until it
// returns false. f must not add or delete keys.
func (t *Tree[V]) Ascend(first, last Key, f func(Key, V) bool) {
	t.ascend(t.root, &first, &last, f)
}

func (t *Tree[V]) ascend(n *node[V], first, last *Key, f func(Key, V) bool) bool {
	if n.children != nil {
		for _, c := range n.children[t.child(n, first):] {
			if !t.ascend(c, first, last, f) {
				return false
			}
		}
		return true
	}
	for i, _ := t.search(n, first, 0); i < len(n.values); i++ {
		var k Key
		copy(k[:t.width], n.keys[i*t.width:])
		if compare(t.key(n, i), last) > 0 || !f(k, n.values[i]) {
			return false
		}
	}
	return true
}

func (n *node[V]) len() int { return len(n.values) + len(n.children) }

func (t *Tree[V]) key(n *node[V], i int) []uint64 { return n.keys[i*t.width : (i+1)*t.width] }

func compare(words []uint64, k *Key) int {
	for j, word := range words {
		if word != k[j&3] {
			if word < k[j&3] {
				return -1
			}
			return 1
		}
	}
	return 0
}

// search returns the position of the first key from lo on that is not below k.
func (t *Tree[V]) search(n *node[V], k *Key, lo int) (i int, found bool) {
	if end := n.len(); end > lo && compare(t.key(n, end-1), k) < 0 {
		return end, false // keys often come in order
	}
	if t.width == 1 {
		// Counting has no branches to mispredict, and reads memory in order.
		i = lo
		for _, word := range n.keys[lo:] {
			_, below := bits.Sub64(word, k[0], 0)
			i += int(below)
		}
		return i, i < len(n.keys) && n.keys[i] == k[0]
	}
	for hi := n.len(); lo < hi; {
		mid := int(uint(lo+hi) >> 1)
		switch c := compare(t.key(n, mid), k); {
		case c < 0:
			lo = mid + 1
		case c > 0:
			hi = mid
		default:
			return mid, true
		}
	}
	return lo, false
}

// child returns the position of the child under which k belongs.
func (t *Tree[V]) child(n *node[V], k *Key) int {
	i, found := t.search(n, k, 1)
	if found {
		return i
	}
	return i - 1
}

// set returns the new right half of n, if n had to be split. last says that
// nothing in the tree is to the right of n.
func (t *Tree[V]) set(n *node[V], k *Key, v V, last bool) (right *node[V]) {
	if n.children == nil {
		i, found := t.search(n, k, 0)
		if found {
			n.values[i] = v
			return nil
		}
		t.len++
		n, i, right = t.makeRoom(n, i, last)
		if i == len(n.values) {
			n.keys, n.values = append(n.keys, k[:t.width]...), append(n.values, v)
		} else {
			n.keys, n.values = slices.Insert(n.keys, i*t.width, k[:t.width]...), slices.Insert(n.values, i, v)
		}
		return right
	}
	i := t.child(n, k)
	c := t.set(n.children[i], k, v, last && i == n.len()-1)
	if c == nil {
		return nil
	}
	n, i, right = t.makeRoom(n, i+1, false)
	n.keys = slices.Insert(n.keys, i*t.width, c.keys[:t.width]...)
	n.children = slices.Insert(n.children, i, c)
	return right
}

// makeRoom splits n if it is full, and says where position i then is.
func (t *Tree[V]) makeRoom(n *node[V], i int, last bool) (into *node[V], at int, right *node[V]) {
	if n.len() < fanout {
		return n, i, nil
	}
	keep := fanout / 2
	if last && i == fanout {
		keep = fanout // keys that come in order leave full leaves behind
	}
	right = new(node[V])
	n.keys, right.keys = cut(n.keys, keep*t.width)
	if n.children == nil {
		n.values, right.values = cut(n.values, keep)
	} else {
		n.children, right.children = cut(n.children, keep)
	}
	if i < keep {
		return n, i, right
	}
	return right, i - keep, right
}

func cut[E any](s []E, keep int) (left, right []E) {
	right = append(make([]E, 0, len(s)), s[keep:]...)
	clear(s[keep:])
	return s[:keep], right
}

func (t *Tree[V]) delete(n *node[V], k *Key) {
	if n.children == nil {
		if i, found := t.search(n, k, 0); found {
			n.keys = slices.Delete(n.keys, i*t.width, (i+1)*t.width)
			n.values = slices.Delete(n.values, i, i+1)
			t.len--
		}
		return
	}
	i := t.child(n, k)
	t.delete(n.children[i], k)
	if !t.merge(n, i+1) {
		t.merge(n, i)
	}
}

// merge moves n's child i into its left sibling if both are sparse or one is
// empty, so that memory follows the number of keys down as well as up.
func (t *Tree[V]) merge(n *node[V], i int) bool {
	if i == 0 || i == n.len() {
		return false
	}
	left, right := n.children[i-1], n.children[i]
	if left.len()+right.len() > fanout*3/4 && left.len() > 0 && right.len() > 0 {
		return false
	}
	if right.children != nil {
		copy(right.keys[:t.width], n.keys[i*t.width:]) // no longer a first key
	}
	left.keys = append(left.keys, right.keys...)
	left.values = append(left.values, right.values...)
	left.children = append(left.children, right.children...)
	n.keys = slices.Delete(n.keys, i*t.width, (i+1)*t.width)
	n.children = slices.Delete(n.children, i, i+1)
	return true
}
