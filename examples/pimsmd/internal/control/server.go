package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
)

// DefaultSocket has a folder of its own, so that a daemon that is not root can be
// given it.
const DefaultSocket = "/run/pimsmd/control.sock"

// maxSocketPath is what fits a struct sockaddr_un.
const maxSocketPath = 107

// statusRefused comes with a reason that is fit to show.
const statusRefused = http.StatusUnprocessableEntity

func checkPath(path string) error {
	// Go takes a name that starts with @ for an abstract socket, which anyone may open.
	if path == "" || path[0] == '@' || len(path) > maxSocketPath {
		return fmt.Errorf("--socket must be a file's path of 1 to %d bytes that does not start with @", maxSocketPath)
	}
	return nil
}

// Listen opens a control socket that only its owner may use, in place of one that a
// killed daemon left behind.
func Listen(path string) (net.Listener, error) {
	if err := checkPath(path); err != nil {
		return nil, err
	}
	if path == DefaultSocket {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return nil, fmt.Errorf("%w: choose another --socket", err)
		}
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket: choose another --socket", path)
		}
		conn, err := net.Dial("unix", path)
		if err == nil {
			conn.Close()
			return nil, fmt.Errorf("a daemon already listens on %s: stop it, or choose another --socket", path)
		}
		if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if it stays, listening fails
		}
	}
	config := net.ListenConfig{Control: ownerOnly}
	l, err := config.Listen(context.Background(), "unix", path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("the folder %s does not exist: make it, or choose another --socket", filepath.Dir(path))
	case err != nil:
		return nil, fmt.Errorf("%w: choose another --socket", err)
	}
	return l, nil
}

func handler(answer func(http.ResponseWriter, *http.Request, Query) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/jsonl")
		q, err := parseQuery(r.URL.Query())
		if err == nil {
			err = answer(w, r, q)
		}
		if err != nil {
			http.Error(w, err.Error(), statusRefused)
		}
	}
}

// One answers with one row, or with the reason why not.
func One[Row any](get func(Query) (Row, error)) http.Handler {
	return handler(func(w http.ResponseWriter, _ *http.Request, q Query) error {
		row, err := get(q)
		if err == nil {
			_ = json.NewEncoder(w).Encode(row) // the client may have gone
		}
		return err
	})
}

// Table answers with rows, as fast as the client takes them.
func Table[Row any](rows func(Query) iter.Seq[Row]) http.Handler {
	return handler(func(w http.ResponseWriter, _ *http.Request, q Query) error {
		_ = http.NewResponseController(w).Flush() // the first row that matches may be far off
		out := bufio.NewWriter(w)
		encoder := json.NewEncoder(out)
		for row := range rows(q) {
			if encoder.Encode(row) != nil {
				break // the client has gone
			}
		}
		_ = out.Flush()
		return nil
	})
}

// Stream answers with each row at once, until the client goes. The answer begins
// after subscribe has returned, so the client misses nothing from then on.
func Stream[Row any](subscribe func(context.Context, Query) <-chan Row) http.Handler {
	return handler(func(w http.ResponseWriter, r *http.Request, q Query) error {
		rows, encoder := subscribe(r.Context(), q), json.NewEncoder(w)
		for http.NewResponseController(w).Flush() == nil {
			select {
			case row := <-rows:
				_ = encoder.Encode(row) // then the flush fails too
			case <-r.Context().Done():
				return nil
			}
		}
		return nil
	})
}
