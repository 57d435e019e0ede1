// Package localjoin tells which routable groups the programs on a Linux machine
// have joined.
package localjoin

import (
	"encoding/binary"
	"encoding/hex"
	"io"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// Open opens the kernel's list, which stays in the caller's network namespace.
func Open(family wire.Family) (*os.File, error) {
	if family == wire.IPv6 {
		return os.Open("/proc/thread-self/net/igmp6")
	}
	return os.Open("/proc/thread-self/net/igmp")
}

// Read returns the groups of each interface index.
func Read(family wire.Family, list *os.File) (map[int]map[netip.Addr]bool, error) {
	if _, err := list.Seek(0, io.SeekStart); err != nil {
		return nil, err
	}
	text, err := io.ReadAll(list)
	if err != nil {
		return nil, err
	}
	return parse(family, string(text)), nil
}

// parse reads /proc/net/igmp6, whose lines are "index name group ...", or
// /proc/net/igmp, where a line "index name ..." is followed by an indented one
// for each group.
func parse(family wire.Family, text string) map[int]map[netip.Addr]bool {
	groups := make(map[int]map[netip.Addr]bool)
	index := 0
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < 3 {
			continue
		}
		var addr []byte
		if line[0] != '\t' {
			index, _ = strconv.Atoi(fields[0]) // zero for the heading
		}
		if family == wire.IPv6 {
			addr, _ = hex.DecodeString(fields[2])
		} else if n, err := strconv.ParseUint(fields[0], 16, 32); err == nil && line[0] == '\t' {
			addr = binary.NativeEndian.AppendUint32(nil, uint32(n))
		}
		if group, ok := netip.AddrFromSlice(addr); ok && inet.IsRoutableGroup(group) {
			if groups[index] == nil {
				groups[index] = make(map[netip.Addr]bool)
			}
			groups[index][group] = true
		}
	}
	return groups
}
