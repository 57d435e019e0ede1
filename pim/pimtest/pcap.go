package pimtest

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"time"
)

// The parts of the pcapng format that are used. gopacket's writer has no packet
// comments, and would become a dependency of every test that imports this package.
const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockPacket    = 6
	byteOrderMagic = 0x1a2b3c4d
	linkTypeRawIP  = 101
	optionComment  = 1
	optionName     = 2
)

// WritePcap writes the packets as a pcapng file for Wireshark or tshark. Each
// link is an interface of that name, and each packet's comment names its sender.
func (ps Packets) WritePcap(w io.Writer) error {
	le := binary.LittleEndian
	out := bufio.NewWriter(w)
	block := func(kind uint32, body []byte) {
		length := uint32(12 + len(body))
		b := append(le.AppendUint32(le.AppendUint32(nil, kind), length), body...)
		_, _ = out.Write(le.AppendUint32(b, length)) // Flush returns any error
	}
	const version, unknownLength = 1, ^uint64(0)
	block(blockSection, le.AppendUint64(le.AppendUint32(le.AppendUint32(nil, byteOrderMagic), version), unknownLength))

	ids := make(map[string]uint32)
	for _, p := range ps {
		var link, sender string
		if p.From != nil {
			link, sender = p.From.link.name, p.From.node.name
		}
		id, ok := ids[link]
		if !ok {
			id = uint32(len(ids))
			ids[link] = id
			block(blockInterface, appendOnlyOption(le.AppendUint64(nil, linkTypeRawIP), optionName, link))
		}
		micros := uint64(epoch*1e6 + p.Time/time.Microsecond)
		var b []byte
		for _, field := range [...]uint32{id, uint32(micros >> 32), uint32(micros), uint32(len(p.Data)), uint32(len(p.Data))} {
			b = le.AppendUint32(b, field)
		}
		block(blockPacket, appendOnlyOption(padded(append(b, p.Data...)), optionComment, "sent by "+sender))
	}
	if err := out.Flush(); err != nil {
		return fmt.Errorf("pimtest: %w", err)
	}
	return nil
}

// appendOnlyOption appends an option, and the end of the options.
func appendOnlyOption(b []byte, code uint16, value string) []byte {
	value = value[:min(len(value), 0xffff)]
	b = binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(b, code), uint16(len(value)))
	return append(padded(append(b, value...)), 0, 0, 0, 0)
}

func padded(b []byte) []byte { return append(b, make([]byte, -len(b)&3)...) }
