// Package vethtest is the mfibtest harness for planes that forward between
// Linux links. On other systems it is empty.
package vethtest
