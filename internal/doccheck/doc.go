// Package doccheck holds the tests that keep the pages under docs true.
package doccheck
