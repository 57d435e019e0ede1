// Package layout holds the tests of the repository's shape: which way imports run,
// and that the docs' Go code is code that compiles.
package layout
