package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"syscall"
	"time"
)

// answerTimeout is how long a daemon may take to begin its answer.
const answerTimeout = 30 * time.Second

// fetch passes each row of one of the daemon's tables to use.
func fetch[Row any](e env, table string, use func(Row)) error {
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: answerTimeout,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", e.socket)
		},
	}}
	request, err := http.NewRequestWithContext(e.ctx, http.MethodGet, "http://pimsmd/"+table, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("no daemon listens on %s: start one with pimsmd run, or give its --socket", e.socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s is for the daemon's user only: use sudo", e.socket)
	case err != nil:
		return fmt.Errorf("asking the daemon on %s: %w", e.socket, errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the daemon on %s answered %q: is it of this version?", e.socket, response.Status)
	}
	for decoder := json.NewDecoder(response.Body); ; {
		var row Row
		if err := decoder.Decode(&row); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading the daemon's answer: %w", err)
		}
		use(row)
	}
}
