// Package demo sends multicast through three pimsmd routers, in Linux user and
// network namespaces of its own.
package demo

import "fmt"

func forbidden(cause error) error {
	return fmt.Errorf("the demo needs Linux user and network namespaces, and this system does not allow them (%w)\n"+
		"the quickstart shows the same in a simulated network, on any system: go run ./examples/quickstart, in a clone of pimsm", cause)
}
