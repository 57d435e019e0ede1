package main

import (
	"errors"
	"os"
	"strings"
	"syscall"
)

// ownerOnly sets the mode that a socket's file will be made with, so that there
// is no moment at which others may connect.
func ownerOnly(_, _ string, c syscall.RawConn) (err error) {
	closed := c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(closed, err)
}

// strictRPFilter returns the name of the sysctl that makes the kernel drop IPv4
// packets that come in on a link by an asymmetric path, or "".
func strictRPFilter(link string) (name string) {
	for _, conf := range []string{link, "all"} { // the higher value counts
		value, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + conf + "/rp_filter")
		switch strings.TrimSpace(string(value)) {
		case "1":
			name = "net.ipv4.conf." + strings.ReplaceAll(conf, ".", "/") + ".rp_filter"
		case "2":
			return ""
		}
	}
	return name
}
