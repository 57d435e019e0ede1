package main

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/mfib"
)

// linkNames names interfaces by index.
type linkNames map[int]string

func (s *stack) linkNames() linkNames {
	names := linkNames{0: "", mfib.RegisterTunnel: "register"}
	for _, i := range s.router.Interfaces() {
		names[i.Index] = i.Name
	}
	return names
}

func (n linkNames) of(index int) string {
	if name, ok := n[index]; ok {
		return name
	}
	return fmt.Sprint("if", index) // it is newer than the names
}

func seconds(d time.Duration) int64 { return int64(max(d, 0) / time.Second) }

// clock formats seconds as hh:mm:ss.
func clock(seconds int64) string {
	return fmt.Sprintf("%02d:%02d:%02d", seconds/3600, seconds/60%60, seconds%60)
}

func addrOr(a netip.Addr, otherwise string) string {
	if !a.IsValid() {
		return otherwise
	}
	return a.String()
}
