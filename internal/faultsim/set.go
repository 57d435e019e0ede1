package faultsim

import "slices"

// set is a set of interface indexes, in ascending order.
type set []int

func (s set) has(i int) bool { return slices.Contains(s, i) }

func (s set) plus(o set) set {
	sum := slices.Concat(s, o)
	slices.Sort(sum)
	return slices.Compact(sum)
}

func (s set) minus(o set) set { return slices.DeleteFunc(slices.Clone(s), o.has) }
