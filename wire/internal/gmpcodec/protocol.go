// Package gmpcodec is the one codec behind packages igmp and mld.
package gmpcodec

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

// Protocol holds all that tells IGMP from MLD. It is never changed.
type Protocol struct {
	family  wire.Family
	addrLen int
	// latest is the version that has sources and records. The one before it has
	// leaves, and only IGMP has one before that.
	latest int
	// gmp.Message types. reports is indexed by version less one.
	query, leave byte
	reports      []byte
	// groupOffset is where the group is in every message without records.
	groupOffset int
	// responseUnit is the unit of the maximum response code.
	responseUnit time.Duration
	// ipHeaderLen includes the Router Alert option.
	ipHeaderLen                         int
	allNodes, allRouters, latestRouters netip.Addr
}

// The two protocols.
var (
	IGMP = &Protocol{
		family: wire.IPv4, addrLen: 4, latest: 3,
		query: 0x11, leave: 0x17, reports: []byte{0x12, 0x16, 0x22},
		groupOffset: 4, responseUnit: time.Second / 10, ipHeaderLen: inet.IPv4HeaderLen + 4,
		allNodes:      netip.MustParseAddr("224.0.0.1"),
		allRouters:    netip.MustParseAddr("224.0.0.2"),
		latestRouters: netip.MustParseAddr("224.0.0.22"),
	}
	MLD = &Protocol{
		family: wire.IPv6, addrLen: 16, latest: 2,
		query: 130, leave: 132, reports: []byte{131, 143},
		groupOffset: 8, responseUnit: time.Millisecond, ipHeaderLen: inet.IPv6HeaderLen + 8,
		allNodes:      netip.MustParseAddr("ff02::1"),
		allRouters:    netip.MustParseAddr("ff02::2"),
		latestRouters: netip.MustParseAddr("ff02::16"),
	}
)

const (
	headerLen       = 4 // type, code and checksum
	queryExtraLen   = 4 // what the latest version adds to a query before its sources
	reportHeaderLen = 8
	recordHeaderLen = 4 // before the group

	suppressFlag = 0x08
	maxQRV       = 0x07

	// v1Response is what an IGMPv1 query, which names no time, allows
	// (RFC 2236 §4).
	v1Response = 10 * time.Second
)

// The errors are made in advance, so that a flood of bad packets allocates
// nothing.
var (
	errTruncated = fmt.Errorf("%w: truncated", wire.ErrMalformed)
	errType      = fmt.Errorf("%w: type", wire.ErrUnsupported)

	errNoMessage   = fmt.Errorf("%w: no message", wire.ErrInvalid)
	errPacketAddrs = fmt.Errorf("%w: MLD needs the packet's IPv6 addresses", wire.ErrInvalid)
	errAddress     = fmt.Errorf("%w: address is missing or of the wrong family", wire.ErrInvalid)
	errVersion     = fmt.Errorf("%w: no such version, or a field that the version lacks", wire.ErrInvalid)
	errTooLong     = fmt.Errorf("%w: message does not fit an IP packet", wire.ErrInvalid)
)

// baseLen is the length of every message of the older versions.
func (p *Protocol) baseLen() int { return p.groupOffset + p.addrLen }

func (p *Protocol) checksum(b []byte, src, dst netip.Addr) (uint16, error) {
	if p.family == wire.IPv4 {
		return inet.Checksum(b), nil
	}
	if !src.Is6() || !dst.Is6() {
		return 0, errPacketAddrs
	}
	return inet.PseudoHeader(src, dst, inet.ProtoICMPv6, len(b)).Add(b).Checksum(), nil
}

// Destination returns the address that m is sent to.
func (p *Protocol) Destination(m gmp.Message) netip.Addr {
	switch m := m.(type) {
	case *gmp.Query:
		if m.General() {
			return p.allNodes
		}
		return m.Group
	case *gmp.Report:
		if m.Version == p.latest {
			return p.latestRouters
		}
		return m.Group
	}
	return p.allRouters
}

// MaxQuerySources returns how many sources fit a query on a link of that MTU.
func (p *Protocol) MaxQuerySources(mtu int) int {
	return p.fit(mtu, p.baseLen()+queryExtraLen)
}

// MaxRecordSources returns how many sources fit a report of one record.
func (p *Protocol) MaxRecordSources(mtu int) int {
	return p.fit(mtu, reportHeaderLen+recordHeaderLen+p.addrLen)
}

func (p *Protocol) fit(mtu, fixed int) int {
	return max(min(mtu, maxPacketLen)-p.ipHeaderLen-fixed, 0) / p.addrLen
}

const maxPacketLen = 0xffff
