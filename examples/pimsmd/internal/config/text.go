package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf16"
)

// MaxSize is the size of the largest file that is read.
const MaxSize = 1 << 20

func readFile(name string) ([]byte, error) {
	var data []byte
	f, err := os.Open(name)
	if err == nil {
		defer f.Close()
		data, err = io.ReadAll(io.LimitReader(f, MaxSize+1))
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("%s: %w", name, e.Err)
	}
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s: a config may have %d MiB at most, and this is larger; is it the right file?", name, MaxSize>>20)
	}
	return data, err
}

// plainText undoes what editors do to a file, and keeps its line numbers.
//
// Bytes of a legacy code page become U+FFFD. That does no harm in a comment, and no
// key or value accepts it.
func plainText(data []byte) []byte {
	// A config starts with a byte-order mark or with ASCII, so the zeros show how
	// wide its characters are.
	starts := func(marks ...string) bool {
		for _, mark := range marks {
			ok := len(data) >= len(mark)
			for i := 0; ok && i < len(mark); i++ {
				ok = mark[i] == data[i] || mark[i] == '?' && data[i] != 0
			}
			if ok {
				return true
			}
		}
		return false
	}
	var text string
	switch {
	case starts("\xff\xfe\x00\x00", "?\x00\x00\x00"):
		text = fromWide(data, 4, binary.LittleEndian)
	case starts("\x00\x00\xfe\xff", "\x00\x00\x00?"):
		text = fromWide(data, 4, binary.BigEndian)
	case starts("\xff\xfe", "?\x00"):
		text = fromWide(data, 2, binary.LittleEndian)
	case starts("\xfe\xff", "\x00?"):
		text = fromWide(data, 2, binary.BigEndian)
	default:
		text = string(bytes.ToValidUTF8(data, []byte("\ufffd")))
	}
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\u00a0", " ").Replace(text)
	return []byte(strings.TrimSuffix(text, "\x1a")) // DOS's end of file
}

// fromWide decodes UTF-16 or UTF-32.
func fromWide(data []byte, width int, order binary.ByteOrder) string {
	var units []uint16
	for ; len(data) >= width; data = data[width:] {
		if width == 2 {
			units = append(units, order.Uint16(data))
		} else {
			units = utf16.AppendRune(units, rune(order.Uint32(data)))
		}
	}
	if len(data) > 0 {
		units = append(units, 0xfffd)
	}
	return string(utf16.Decode(units))
}
