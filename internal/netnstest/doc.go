// Package netnstest builds networks of Linux network namespaces for tests, with
// nothing but Go. Namespaces have no names in the system, and go away with the
// test. A package that uses it must call Main from its TestMain.
//
// Every method fails the test on an error. On other systems the package is
// empty, so its users are in files named _linux_test.go.
package netnstest
