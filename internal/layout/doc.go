// Package layout holds the tests of the repository's shape: which way imports run,
// and that the code, links and tests that the docs cite are real.
package layout
