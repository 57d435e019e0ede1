package gmpcodec

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

// Decoder decodes messages into memory that it reuses.
type Decoder struct {
	query  gmp.Query
	report gmp.Report
	leave  gmp.Leave

	// The slices in the messages are parts of these.
	records []gmp.Record
	sources []netip.Addr
}

// Handles reports whether b starts with the type of a query, report or leave.
func (p *Protocol) Handles(b []byte) bool {
	return len(b) > 0 && (b[0] == p.query || b[0] == p.leave || slices.Contains(p.reports, b[0]))
}

// TypeName names a message type.
func (p *Protocol) TypeName(t byte) string {
	switch {
	case t == p.query:
		return "Query"
	case slices.Contains(p.reports, t):
		return "Report"
	case t != p.leave:
		return fmt.Sprintf("type %#02x", t)
	case p.family == wire.IPv4:
		return "Leave"
	}
	return "Done"
}

// Decode decodes b. The result is valid until the next call.
func (d *Decoder) Decode(p *Protocol, b []byte, src, dst netip.Addr) (gmp.Message, error) {
	sum, err := p.checksum(b, src, dst)
	switch {
	case err != nil:
		return nil, err
	case len(b) < headerLen:
		return nil, errTruncated
	case sum != 0:
		return nil, wire.ErrChecksum
	case !p.Handles(b):
		return nil, errType
	}
	d.records, d.sources = d.records[:0], d.sources[:0]
	version := slices.Index(p.reports, b[0]) + 1
	if version == p.latest {
		return d.decodeRecords(p, b)
	}
	if len(b) < p.baseLen() {
		return nil, errTruncated
	}
	group := p.addr(b[p.groupOffset:])
	switch b[0] {
	case p.query:
		return d.decodeQuery(p, b, group)
	case p.leave:
		d.leave = gmp.Leave{Group: group}
		return &d.leave, nil
	}
	d.report = gmp.Report{Version: version, Group: group}
	return &d.report, nil
}

func (p *Protocol) addr(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b[:p.addrLen])
	return a
}

// decodeSources reads all of b as addresses.
func (d *Decoder) decodeSources(p *Protocol, b []byte) []netip.Addr {
	if len(b) == 0 {
		return nil
	}
	first := len(d.sources)
	for ; len(b) > 0; b = b[p.addrLen:] {
		d.sources = append(d.sources, p.addr(b))
	}
	return slices.Clip(d.sources[first:])
}

// decodeQuery tells the versions apart as RFC 9776 §7.1 and RFC 9777 §8.1 do.
func (d *Decoder) decodeQuery(p *Protocol, b []byte, group netip.Addr) (gmp.Message, error) {
	code := int64(b[1])
	if p.family == wire.IPv6 {
		code = int64(binary.BigEndian.Uint16(b[headerLen:]))
	}
	switch b = b[p.baseLen():]; {
	case len(b) == 0 && code == 0 && p.family == wire.IPv4:
		d.query = gmp.Query{Version: 1, Group: netip.IPv4Unspecified(), MaxResponse: v1Response}
		return &d.query, nil
	case len(b) == 0:
		d.query = gmp.Query{Version: p.latest - 1, Group: group, MaxResponse: time.Duration(code) * p.responseUnit}
		return &d.query, nil
	case len(b) < queryExtraLen:
		return nil, errTruncated
	}
	end := queryExtraLen + int(binary.BigEndian.Uint16(b[2:]))*p.addrLen
	if len(b) < end {
		return nil, errTruncated
	}
	d.query = gmp.Query{
		Version:     p.latest,
		Group:       group,
		MaxResponse: time.Duration(p.responseFormat().value(code)) * p.responseUnit,
		Suppress:    b[0]&suppressFlag != 0,
		Robustness:  int(b[0] & maxQRV),
		Interval:    time.Duration(code8.value(int64(b[1]))) * time.Second,
		Sources:     d.decodeSources(p, b[queryExtraLen:end]),
	}
	return &d.query, nil
}

func (d *Decoder) decodeRecords(p *Protocol, b []byte) (gmp.Message, error) {
	if len(b) < reportHeaderLen {
		return nil, errTruncated
	}
	d.report = gmp.Report{Version: p.latest}
	n, b := binary.BigEndian.Uint16(b[6:]), b[reportHeaderLen:]
	for range n {
		if len(b) < recordHeaderLen {
			return nil, errTruncated
		}
		sources := recordHeaderLen + p.addrLen
		auxiliary := sources + int(binary.BigEndian.Uint16(b[2:]))*p.addrLen
		end := auxiliary + int(b[1])*4
		if len(b) < end {
			return nil, errTruncated
		}
		d.records = append(d.records, gmp.Record{
			Type: gmp.RecordType(b[0]), Group: p.addr(b[recordHeaderLen:]), Sources: d.decodeSources(p, b[sources:auxiliary]),
		})
		d.report.Records, b = d.records, b[end:]
	}
	return &d.report, nil
}
