// Package mutants tests the tests: it puts deliberate protocol bugs into the code,
// one at a time, and checks that the suite catches each.
//
//	go test ./internal/mutants -mutate -v -timeout 30m
//
// The files stay as they are, as the compiler is given an overlay. Without the flag
// it checks only that each bug can still be put in.
package mutants
