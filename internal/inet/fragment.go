package inet

import "encoding/binary"

// AppendFragment appends one fragment of an IPv4 packet that Parse accepts
// (RFC 791 §3.2): that which starts at offset in the payload and fits mtu. It
// returns the offset of the next fragment, or zero after the last. An mtu that
// leaves room for no data is exceeded.
func AppendFragment(b, p []byte, offset, mtu int) (out []byte, next int) {
	headerLen := int(p[0]&0xf) * 4
	data := p[headerLen+offset : binary.BigEndian.Uint16(p[2:])]
	frag := binary.BigEndian.Uint16(p[6:])
	frag = frag&^offsetMask | (frag+uint16(offset/8))&offsetMask
	if room := max(mtu-headerLen, 8); len(data) > room {
		data = data[:room&^7]
		next = offset + len(data)
		frag |= flagMF
	}
	start := len(b)
	b = append(append(b, p[:headerLen]...), data...)
	f := b[start:]
	if offset > 0 {
		blankUncopiedOptions(f[IPv4HeaderLen:headerLen])
	}
	binary.BigEndian.PutUint16(f[2:], uint16(len(f)))
	binary.BigEndian.PutUint16(f[6:], frag)
	UpdateChecksum(f)
	return b, next
}

// blankUncopiedOptions turns the options that belong in the first fragment
// alone into no-operations, which keeps the header's length.
func blankUncopiedOptions(options []byte) {
	const end, noOperation, copied = 0, 1, 0x80
	for len(options) > 1 && options[0] != end {
		n := 1
		if options[0] != noOperation {
			n = min(max(int(options[1]), 2), len(options))
		}
		if options[0]&copied == 0 {
			for i := range n {
				options[i] = noOperation
			}
		}
		options = options[n:]
	}
}
