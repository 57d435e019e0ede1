package control

import (
	"errors"
	"iter"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "pimsmd") // a test's own folder can be too long for a socket
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(dir)) })
	return filepath.Join(dir, "control")
}

func TestListen(t *testing.T) {
	path := socketPath(t)
	defer unix.Umask(unix.Umask(0))
	l, err := Listen(path)
	require.NoError(t, err)
	info, err := os.Stat(path)
	require.NoError(t, err)
	assert.EqualValues(t, 0o600, info.Mode().Perm())
	_, err = Listen(path)
	assert.ErrorContains(t, err, "a daemon already listens")

	l.(*net.UnixListener).SetUnlinkOnClose(false) // as if killed
	require.NoError(t, l.Close())
	l, err = Listen(path)
	require.NoError(t, err)
	require.NoError(t, l.Close())

	require.NoError(t, os.WriteFile(path, []byte("precious"), 0o600))
	_, err = Listen(path)
	assert.ErrorContains(t, err, "is not a socket")
	assert.FileExists(t, path)
	_, err = Listen(filepath.Join(path+"s", "control"))
	assert.ErrorContains(t, err, "does not exist: make it")
	for _, bad := range []string{"", "@abstract", path + strings.Repeat("x", 108)} {
		_, err = Listen(bad)
		assert.ErrorContains(t, err, "--socket must be")
	}
}

// TestTableStreams reads from a table that has no end.
func TestTableStreams(t *testing.T) {
	path := socketPath(t)
	l, err := Listen(path)
	require.NoError(t, err)
	query := Query{Family: "ipv6", Interface: "a&b", Group: netip.MustParsePrefix("ff05::/16")}
	ended := make(chan struct{}, 2)
	mux := http.NewServeMux()
	mux.Handle("/numbers", Table(func(q Query) iter.Seq[int] {
		assert.Equal(t, query, q)
		return func(yield func(int) bool) {
			for i := 0; yield(i); {
				i++
			}
			ended <- struct{}{}
		}
	}))
	server := &http.Server{Handler: mux}
	defer server.Close()
	go func() { _ = server.Serve(l) }()

	_, err = Ask(t.Context(), path, "GET /other", query)
	assert.ErrorContains(t, err, "is it of this version?")

	answer, err := Ask(t.Context(), path, "GET /numbers", query)
	require.NoError(t, err)
	enough := errors.New("enough")
	assert.ErrorIs(t, Read(answer, func(int) error { return enough }), enough)
	<-ended // as the client has gone

	answer, err = Ask(t.Context(), path, "GET /numbers", query)
	require.NoError(t, err)
	assert.Error(t, Read(answer, func(int) error { return server.Close() }), "a table that is cut short")
}
