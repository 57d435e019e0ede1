package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/capture"
)

type decodeCmd struct {
	File string `arg:"" help:"A pcap or pcapng file, which may be gzipped, or - for standard input."`
	JSON bool   `help:"Print a JSON object for each message, one a line."`
}

func (decodeCmd) Help() string {
	return `Examples:

	pimsmd decode trouble.pcapng
	tcpdump -U -w - -i eth0 | pimsmd decode --json -`
}

func (c *decodeCmd) Run(e env) error {
	done := make(chan error, 1)
	go func() { done <- c.decode(e) }() // a read from a pipe cannot be interrupted
	select {
	case err := <-done:
		if path, ok := errors.AsType[*fs.PathError](err); ok && path.Path == c.File {
			err = path.Err
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.File, err)
		}
		return nil
	case <-e.ctx.Done():
		return errors.New("interrupted")
	}
}

func (c *decodeCmd) decode(e env) error {
	in := e.stdin
	if c.File != "-" {
		file, err := os.Open(c.File)
		if err != nil {
			return err
		}
		defer file.Close()
		in = file
	}
	out := bufio.NewWriter(e.stdout)
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	s, err := capture.Read(flushFirst{in, out}, func(m capture.Message) error {
		if c.JSON {
			return encoder.Encode(m)
		}
		text := m.Text
		if m.Error != "" {
			text = fmt.Sprintf("%s, not decoded: %s", m.Type, m.Error)
		}
		_, err := fmt.Fprintf(out, "%5d  %s  %-4s  %s > %s  %s\n",
			m.Frame, m.Time.Format("15:04:05.000000"), m.Protocol, cmp.Or(addr(m.Source), "?"), cmp.Or(addr(m.Destination), "?"), text)
		return err
	})
	switch err = cmp.Or(err, out.Flush()); {
	case err != nil:
		return err
	case s.Unread > 0:
		return fmt.Errorf("%d of %d frames are of a link type that cannot be read; use Ethernet, raw IP, Linux cooked or loopback", s.Unread, s.Frames)
	case s.Messages == 0:
		fmt.Fprintf(e.stderr, "No PIM, IGMP or MLD message in %d frames.\n", s.Frames)
	}
	return nil
}

// flushFirst prints what is ready before it waits for more, so that a live capture
// shows at once and a file still gets large writes.
type flushFirst struct {
	in  io.Reader
	out *bufio.Writer
}

func (f flushFirst) Read(p []byte) (int, error) {
	_ = f.out.Flush() // out keeps the error
	return f.in.Read(p)
}
