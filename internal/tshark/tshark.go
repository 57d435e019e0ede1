// Package tshark gives tests Wireshark's opinion of packets. A test that asks
// for it is skipped where tshark is not installed. Each run takes a good part of
// a second, so gather packets and ask once.
package tshark

import (
	"bytes"
	"encoding/xml"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/pimsm/pimsm/internal/testenv"
)

// Field is a node in tshark's tree for a frame: a protocol, or a field of one.
type Field struct {
	// Name is the name in display filters, such as "pim" or "pim.holdtime".
	Name string `xml:"name,attr"`
	// Show is the value as text, and Hex the bytes that it came from.
	Show   string  `xml:"show,attr"`
	Hex    string  `xml:"value,attr"`
	Fields []Field `xml:",any"`
}

// Frame is a packet as tshark reads it. Its Fields are the protocols, from the
// outside in.
type Frame = Field

// Find returns the fields below f that have one of the names, in order.
func (f Field) Find(names ...string) []Field {
	var found []Field
	for _, child := range f.Fields {
		if slices.Contains(names, child.Name) {
			found = append(found, child)
		}
		found = append(found, child.Find(names...)...)
	}
	return found
}

// Values returns the text of what Find returns.
func (f Field) Values(names ...string) []string {
	var values []string
	for _, found := range f.Find(names...) {
		values = append(values, found.Show)
	}
	return values
}

// Value returns the first of Values, or "".
func (f Field) Value(names ...string) string {
	if values := f.Values(names...); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Problems returns what tshark holds against a frame: anything malformed, a bad
// checksum, or any other error. Notes and warnings, such as of a low TTL, are
// left out.
func (f Field) Problems() []string {
	const severityError, groupChecksum, groupMalformed = "8388608", "16777216", "117440512"
	var problems []string
	for _, e := range f.Find("_ws.expert") {
		group := e.Value("_ws.expert.group")
		if group == groupChecksum || group == groupMalformed || e.Value("_ws.expert.severity") == severityError {
			problems = append(problems, e.Value("_ws.expert.message"))
		}
	}
	return problems
}

// DissectFile returns the frames of a pcap or pcapng file.
func DissectFile(t testing.TB, path string) []Frame {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Command(t, "tshark"),
		"-n", "-r", path, "-T", "pdml", "-o", "ip.check_checksum:TRUE")
	// The user's own preferences must not change the answer.
	cmd.Env = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir())
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("tshark: reading %s: %v\n%s", path, err, &stderr)
	}
	var document struct {
		Frames []Frame `xml:"packet"`
	}
	if err := xml.Unmarshal(out, &document); err != nil {
		t.Fatalf("tshark: its output for %s: %v", path, err)
	}
	return document.Frames
}

// Check returns a frame for each IP packet, and fails the test if any has Problems
// or there is none. tshark guesses what UDP carries from the port, so give made-up
// data a port that it has no dissector for.
func Check(t testing.TB, packets [][]byte) []Frame {
	t.Helper()
	if len(packets) == 0 {
		t.Fatal("tshark: no packet to check")
	}
	frames := DissectFile(t, writePcap(t, packets))
	if len(frames) != len(packets) {
		t.Fatalf("tshark: read %d frames of %d", len(frames), len(packets))
	}
	for i, f := range frames {
		if problems := f.Problems(); len(problems) > 0 {
			t.Errorf("tshark: frame %d: %s\n%x", i+1, strings.Join(problems, "; "), packets[i])
		}
	}
	return frames
}
