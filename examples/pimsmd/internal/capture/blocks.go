package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// wholeBlocks passes on a pcapng file block by block. pcapgo by itself takes a file
// that is cut short for a complete one, and allocates whatever a length asks for.
type wholeBlocks struct {
	in    *bufio.Reader
	order binary.ByteOrder
	left  int // of the present block
}

const (
	sectionBlock        = 0x0a0d0d0a
	packetBlock         = 2
	simplePacketBlock   = 3
	enhancedPacketBlock = 6

	minBlock = 12
	maxBlock = 16 << 20
)

func (b *wholeBlocks) Read(p []byte) (n int, err error) {
	if b.left == 0 {
		if err := b.begin(); err != nil {
			return 0, err
		}
	}
	n, err = b.in.Read(p[:min(len(p), b.left)])
	b.left -= n
	return n, cutShort(err)
}

func (b *wholeBlocks) begin() error {
	head, err := b.in.Peek(minBlock)
	if len(head) == 0 {
		return err
	} else if err != nil {
		return cutShort(err)
	}
	if binary.BigEndian.Uint32(head) == sectionBlock {
		if b.order = binary.LittleEndian; head[8] == 0x1a {
			b.order = binary.BigEndian
		}
	}
	kind, length := b.order.Uint32(head), b.order.Uint32(head[4:])
	var captured uint32
	switch kind {
	case simplePacketBlock:
		captured = b.order.Uint32(head[8:])
	case packetBlock, enhancedPacketBlock:
		if head, err = b.in.Peek(24); err != nil {
			return cutShort(err)
		}
		captured = b.order.Uint32(head[20:])
	}
	if length < minBlock || length > maxBlock || captured > maxFrame {
		return fmt.Errorf("a block claims a length of %d bytes", max(length, captured))
	}
	b.left = int(length)
	return nil
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
