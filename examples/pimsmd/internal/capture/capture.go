// Package capture finds the PIM, IGMP and MLD messages in a pcap or pcapng file.
package capture

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/wire/layer"
)

// Message is one line of "pimsmd decode".
type Message struct {
	Frame       int        `json:"frame"` // from 1
	Time        time.Time  `json:"time,omitzero"`
	Protocol    string     `json:"protocol"`
	Type        string     `json:"type"`
	Source      netip.Addr `json:"source,omitzero"`
	Destination netip.Addr `json:"destination,omitzero"`
	// Text is for people. A message has it, or else Error.
	Text  string `json:"text,omitempty"`
	Error string `json:"error,omitempty"`
}

// Summary counts what a file held.
type Summary struct {
	Frames, Messages int
	// Unread counts the frames of a link type that cannot be read.
	Unread int
}

// Read passes each message to use. It stops if that fails or the file is damaged,
// but not at a bad message.
func Read(r io.Reader, use func(Message) error) (s Summary, _ error) {
	next, err := open(r)
	if err != nil {
		return s, err
	}
	for {
		f, err := next.guarded()
		switch {
		case errors.Is(err, io.EOF):
			return s, nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return s, fmt.Errorf("the file ends in the middle of frame %d", s.Frames+1)
		case err != nil:
			return s, fmt.Errorf("the file is damaged at frame %d: %w", s.Frames+1, err)
		}
		s.Frames++
		decoder := layer.LinkDecoder(f.link)
		if decoder == gopacket.Decoder(f.link) && f.link.String() == "UnknownLinkType" {
			s.Unread++
			continue
		}
		found, ok := layer.Find(gopacket.NewPacket(f.data, decoder, gopacket.NoCopy))
		if !ok {
			continue
		}
		m := Message{Frame: s.Frames, Protocol: found.Protocol, Type: control.Word(found.Type), Source: found.Src, Destination: found.Dst}
		if t := f.Timestamp.UTC(); t.Year() > 1 && t.Year() <= 9999 { // JSON has no others
			m.Time = t
		}
		if s.Messages++; found.Err != nil {
			m.Error = found.Err.Error()
		} else {
			m.Text = found.Message.String()
		}
		if err := use(m); err != nil {
			return s, err
		}
	}
}

type frame struct {
	gopacket.CaptureInfo
	link layers.LinkType
	data []byte
}

// frames returns the next frame, or io.EOF after the last.
type frames func() (frame, error)

// guarded is needed because pcapgo panics at some impossible headers.
func (next frames) guarded() (f frame, err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("a header is impossible")
		}
	}()
	return next()
}

// maxFrame is what a pcap file's frames may have, whatever its header says.
const maxFrame = 1 << 20

var errFormat = errors.New("this is not a pcap or pcapng file; tcpdump -w FILE writes one")

func open(r io.Reader) (frames, error) {
	in := bufio.NewReader(r)
	magic, err := in.Peek(4)
	if err == nil && string(magic[:2]) == "\x1f\x8b" {
		unzipped, zipErr := gzip.NewReader(in)
		if zipErr != nil {
			return nil, errFormat
		}
		in = bufio.NewReader(unzipped)
		magic, err = in.Peek(4)
	}
	switch {
	case errors.Is(err, io.EOF):
		return nil, errFormat
	case err != nil:
		return nil, err
	case string(magic) == "\n\r\r\n":
		return openNg(in)
	}
	file, err := pcapgo.NewReader(in)
	if err != nil {
		return nil, errFormat
	}
	file.SetSnaplen(maxFrame)
	return func() (f frame, err error) {
		f.link = file.LinkType()
		if f.data, f.CaptureInfo, err = file.ReadPacketData(); errors.Is(err, io.EOF) && f.CaptureLength > 0 {
			err = io.ErrUnexpectedEOF
		}
		return f, err
	}, nil
}

func openNg(in *bufio.Reader) (frames, error) {
	blocks := &wholeBlocks{in: in}
	file, err := pcapgo.NewNgReader(blocks, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	if err != nil {
		return nil, errFormat
	}
	return func() (f frame, err error) {
		if f.data, f.CaptureInfo, err = file.ReadPacketData(); err == nil {
			f.link = f.AncillaryData[0].(layers.LinkType)
		}
		return f, err
	}, nil
}
