package control

import (
	"errors"
	"net/netip"
	"net/url"
)

// Query chooses rows. A zero field matches all.
type Query struct {
	Family        string // ipv4 or ipv6
	Interface     string
	Group, Source netip.Prefix
}

func (q Query) encode() string {
	group, _ := q.Group.MarshalText()
	source, _ := q.Source.MarshalText()
	return url.Values{"family": {q.Family}, "interface": {q.Interface}, "group": {string(group)}, "source": {string(source)}}.Encode()
}

func parseQuery(v url.Values) (Query, error) {
	q := Query{Family: v.Get("family"), Interface: v.Get("interface")}
	err := errors.Join(q.Group.UnmarshalText([]byte(v.Get("group"))), q.Source.UnmarshalText([]byte(v.Get("source"))))
	return q, err
}

// HasFamily reports whether rows of a family, "ipv4" or "ipv6", can match.
func (q Query) HasFamily(family string) bool {
	fits := func(p netip.Prefix) bool { return !p.IsValid() || p.Addr().Is4() == (family == "ipv4") }
	return (q.Family == "" || q.Family == family) && fits(q.Group) && fits(q.Source)
}

// HasInterface reports whether a link matches.
func (q Query) HasInterface(name string) bool { return q.Interface == "" || q.Interface == name }

// HasGroup reports whether a group matches.
func (q Query) HasGroup(a netip.Addr) bool { return !q.Group.IsValid() || q.Group.Contains(a) }

// HasSource reports whether a source matches. The zero source of (*,G) always does,
// as that tree carries every source.
func (q Query) HasSource(a netip.Addr) bool {
	return !q.Source.IsValid() || !a.IsValid() || q.Source.Contains(a)
}
