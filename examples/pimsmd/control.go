package main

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
	"time"
)

// The control socket speaks HTTP. A table is one JSON object a line, so that
// neither end has to hold all of it.

// maxSocketPath is what fits a struct sockaddr_un.
const maxSocketPath = 107

// listenControl opens the control socket, in place of one that a killed daemon
// left behind.
func listenControl(path string) (net.Listener, error) {
	// Go takes a name that starts with @ for an abstract socket, which anyone may open.
	if path == "" || path[0] == '@' || len(path) > maxSocketPath {
		return nil, fmt.Errorf("--socket must be a file's path of 1 to %d bytes that does not start with @", maxSocketPath)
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

// serveControl answers on the control socket until ctx ends.
func (d *daemon) serveControl(ctx context.Context, l net.Listener) error {
	mux := http.NewServeMux()
	mux.Handle("GET /neighbors", rowsHandler(d.neighbors))
	mux.Handle("GET /routes", rowsHandler(d.routes))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(l); ctx.Err() == nil {
		return fmt.Errorf("control socket: %w", err)
	}
	return nil
}

func rowsHandler[Row any](rows iter.Seq[Row]) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/jsonl")
		out := bufio.NewWriter(w)
		encoder := json.NewEncoder(out)
		for row := range rows {
			if encoder.Encode(row) != nil {
				return // the client has gone
			}
		}
		_ = out.Flush()
	}
}
