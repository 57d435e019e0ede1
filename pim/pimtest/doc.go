// Package pimtest tests PIM routers in simulated time.
package pimtest
