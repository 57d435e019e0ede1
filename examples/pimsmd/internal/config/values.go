package config

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// parser turns a TOML value into a setting. Its errors say how to write it.
type parser[T any] func(v any) (T, error)

// describe shows a value in a message.
func describe(v any) string {
	switch v := v.(type) {
	case string:
		return strconv.Quote(v)
	case []any:
		return "a list"
	case map[string]any:
		return "a table"
	}
	return fmt.Sprint(v)
}

func boolean(v any) (bool, error) {
	b, ok := v.(bool)
	if !ok {
		return false, fmt.Errorf("%s will not do; write true or false, without quotes", describe(v))
	}
	return b, nil
}

// negated reads a key for which the library has the opposite.
func negated(v any) (bool, error) {
	b, err := boolean(v)
	return !b, err
}

func number[T int | uint8 | uint32](least, most int64) parser[T] {
	return func(v any) (T, error) {
		n, ok := v.(int64)
		switch {
		case !ok:
			return 0, fmt.Errorf("%s will not do; write a whole number from %d to %d, without quotes", describe(v), least, most)
		case n < least || n > most:
			return 0, fmt.Errorf("%d is out of range; write a number from %d to %d", n, least, most)
		}
		return T(n), nil
	}
}

// pointer reads a key whose zero is not its default.
func pointer[T any](parse parser[T]) parser[*T] {
	return func(v any) (*T, error) {
		value, err := parse(v)
		return &value, err
	}
}

// elementError is about one element of a list, which may have a line of its own.
type elementError struct {
	error
	index int
}

// list also takes one value without brackets. Its result is never nil.
func list[T any](parse parser[T]) parser[[]T] {
	return func(v any) ([]T, error) {
		elements, ok := v.([]any)
		if !ok {
			elements = []any{v}
		}
		values := make([]T, len(elements))
		for i, e := range elements {
			var err error
			if values[i], err = parse(e); err != nil {
				return nil, elementError{err, i}
			}
		}
		return values, nil
	}
}

// some is a list that may not be empty.
func some[T any](parse parser[T]) parser[[]T] {
	return func(v any) ([]T, error) {
		values, err := list(parse)(v)
		if err == nil && len(values) == 0 {
			err = errors.New("the list is empty; put a value in it")
		}
		return values, err
	}
}

// eachFamily reads at most one address for each family.
func eachFamily(parse parser[netip.Addr]) parser[[]netip.Addr] {
	return func(v any) ([]netip.Addr, error) {
		a, err := list(parse)(v)
		if len(a) > 2 || len(a) == 2 && a[0].Is4() == a[1].Is4() {
			err = errors.New("two addresses are of one family; give at most one for IPv4 and one for IPv6")
		}
		return a, err
	}
}

func fromText[T any](example string, parse func(string) (T, error)) parser[T] {
	return func(v any) (zero T, _ error) {
		text, ok := v.(string)
		if !ok {
			return zero, fmt.Errorf("%s will not do; write a string in quotes, such as %s", describe(v), example)
		}
		if strings.ContainsRune(text, unicode.ReplacementChar) {
			return zero, fmt.Errorf("%q is not UTF-8; save the file as UTF-8", text)
		}
		return parse(strings.TrimSpace(text))
	}
}

func choice(words ...string) parser[string] {
	return fromText(strconv.Quote(words[0]), func(text string) (string, error) {
		if word := strings.ToLower(text); slices.Contains(words, word) {
			return word, nil
		}
		return "", fmt.Errorf("%q is not a choice; write %s", text, oneOf(words))
	})
}

var (
	count     = number[int](1, math.MaxInt32)
	tableID   = number[uint32](1, math.MaxUint32)
	priority  = pointer(number[uint8](0, math.MaxUint8))
	plane     = choice("auto", "kernel", "software")
	logFormat = choice("text", "json")

	unicast  = fromText(`"10.0.0.1"`, parseUnicast)
	neighbor = fromText(`"10.0.0.1"`, parseNeighbor)
	group    = fromText(`"239.1.1.1"`, ParseGroup)
	groups   = fromText(`"239.0.0.0/8"`, parseGroups)
	zone     = fromText(`"239.192.0.0/14"`, parseZone)
	listen   = fromText(`"127.0.0.1:9761"`, parseListen)
	linkName = fromText(`"eth0"`, parseLinkName)
	spt      = fromText(`"never"`, parseSPT)
)

func logLevel(v any) (level slog.Level, _ error) {
	word, err := choice("debug", "info", "warn", "error")(v)
	if err == nil {
		err = level.UnmarshalText([]byte(word))
	}
	return level, err
}

func family(v any) (pim.Family, error) {
	word, err := choice("ipv4", "ipv6")(v)
	if word == "ipv4" {
		return pim.IPv4, err
	}
	return pim.IPv6, err
}

// maxDuration is the longest holdtime that a message can carry, a little over 18 h.
const maxDuration = time.Duration(wire.HoldForever-1) * time.Second

func duration(v any) (time.Duration, error) {
	if _, isNumber := v.(int64); isNumber {
		v = fmt.Sprint(v)
	}
	return fromText(`"30s"`, func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
		if n, notNumber := strconv.Atoi(text); notNumber == nil && n > 0 {
			return 0, fmt.Errorf(`%d has no unit; write "%ds" for seconds`, n, n)
		} else if err != nil {
			return 0, fmt.Errorf(`%q is no duration; write one like "500ms", "30s" or "2m30s"`, text)
		} else if d < time.Millisecond {
			return 0, fmt.Errorf("%q is under 1ms; leave the key out to get the default", text)
		} else if d > maxDuration {
			return 0, fmt.Errorf("%q is too long; write at most 18h", text)
		}
		return d, nil
	})(v)
}

func parseAddr(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a, err == nil && a.Zone() == "" && !a.Is4In6()
}

func parseUnicast(text string) (netip.Addr, error) {
	a, ok := parseAddr(text)
	if p, err := netip.ParsePrefix(text); err == nil {
		return a, fmt.Errorf("%q is a prefix; write the address alone: %q", text, p.Addr())
	}
	if !ok || !a.IsGlobalUnicast() {
		return a, fmt.Errorf("%q is not a routable unicast address, such as 10.0.0.1 or fd00::1", text)
	}
	return a, nil
}

func parseNeighbor(text string) (netip.Addr, error) {
	a, ok := parseAddr(text)
	if !ok || !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() {
		return a, fmt.Errorf("%q is not a unicast address, such as 10.0.0.1 or fe80::1", text)
	}
	return a, nil
}

// ParseGroup parses the address of a group that routers may forward.
func ParseGroup(text string) (netip.Addr, error) {
	a, ok := parseAddr(text)
	switch {
	case !ok || !a.IsMulticast():
		return a, fmt.Errorf("%q is not a group, such as 239.1.1.1 or ff05::1:3", text)
	case a.IsLinkLocalMulticast() || a.IsInterfaceLocalMulticast():
		return a, fmt.Errorf("%q is a link-local group, which no router forwards; use one such as 239.1.1.1 or ff05::1:3", text)
	}
	return a, nil
}

// ParsePrefix parses a prefix, or an address as the prefix that holds it alone.
func ParsePrefix(text string) (netip.Prefix, error) {
	if a, ok := parseAddr(text); ok {
		return single(a), nil
	}
	p, err := netip.ParsePrefix(text)
	switch {
	case err != nil || p.Addr().Is4In6():
		return p, fmt.Errorf("%q is not an address or a prefix, such as 10.0.0.0/8 or ff05::/16", text)
	case p != p.Masked():
		return p, fmt.Errorf("%q has bits set beyond its length; write %q, or the address alone", text, p.Masked())
	}
	return p, nil
}

func parseUnicastPrefix(text string) (netip.Prefix, error) {
	p, err := ParsePrefix(text)
	if err == nil && p.Addr().IsMulticast() {
		err = fmt.Errorf("%q is multicast; write a unicast prefix, such as 10.0.0.0/8", text)
	}
	return p, err
}

func parseGroups(text string) (netip.Prefix, error) {
	p, err := ParsePrefix(text)
	all := wire.FamilyOf(p.Addr()).AllGroups()
	if !p.IsValid() || !all.Contains(p.Addr()) || p.Bits() < all.Bits() {
		err = fmt.Errorf("%q is not a range of groups, such as 239.0.0.0/8 or ff05::/16", text)
	}
	return p, err
}

func parseZone(text string) (netip.Prefix, error) {
	p, err := parseGroups(text)
	if err != nil {
		return p, err
	}
	if err := bsr.CheckZone(wire.FamilyOf(p.Addr()), p); err != nil {
		return p, errors.New(plainly(err))
	}
	return p, nil
}

func parseListen(text string) (netip.AddrPort, error) {
	full := text
	if strings.HasPrefix(text, ":") {
		full = "[::]" + text
	} else if port, ok := strings.CutPrefix(text, "localhost:"); ok {
		full = "127.0.0.1:" + port
	}
	a, err := netip.ParseAddrPort(full)
	if err != nil || a.Port() == 0 {
		return a, fmt.Errorf("%q is not an address and a port, such as 127.0.0.1:9761 or [::1]:9761", text)
	}
	return a, nil
}

// maxLinkName is the kernel's limit.
const maxLinkName = 15

func parseLinkName(name string) (string, error) {
	odd := func(r rune) bool {
		return strings.ContainsRune("/:, ", r) || !unicode.IsPrint(r)
	}
	if name == "" || len(name) > maxLinkName && !isPattern(name) || strings.ContainsFunc(name, odd) {
		return "", fmt.Errorf("%q cannot be an interface's name; ip link lists them", name)
	}
	if _, err := path.Match(name, ""); err != nil {
		return "", fmt.Errorf(`%q is a broken pattern; write one like "eth*" or "eth[0-3]"`, name)
	}
	return name, nil
}

var rate = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kKmMgG]?)(?:bit/s|bps)$`)

func parseSPT(text string) (s pim.SPTSwitch, _ error) {
	if m := rate.FindStringSubmatch(text); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64)
		if n *= map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[strings.ToLower(m[2])]; n >= 1 && n <= 1e15 {
			return pim.SPTSwitch{AboveBitsPerSecond: uint64(math.Round(n))}, nil
		}
	}
	if s.Never = strings.EqualFold(text, "never"); !s.Never && !strings.EqualFold(text, "immediate") {
		return s, fmt.Errorf(`%q is not a choice; write immediate, never, or a rate such as "64kbit/s"`, text)
	}
	return s, nil
}
