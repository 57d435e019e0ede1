package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"
)

// answerTimeout is how long a daemon may take to begin its answer.
const answerTimeout = 30 * time.Second

// Answer is a daemon's answer, as it comes in.
type Answer struct{ body io.ReadCloser }

// Ask sends a request, such as "GET /routes", to the daemon on a socket. The caller
// must Read the answer.
func Ask(ctx context.Context, socket, request string, q Query) (*Answer, error) {
	if err := checkPath(socket); err != nil {
		return nil, err
	}
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: answerTimeout,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}}
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(ctx, method, "http://pimsmd"+path+"?"+q.encode(), nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(r)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("no daemon listens on %s: start one with pimsmd run, or give its --socket", socket)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s is for the daemon's user only: use sudo", socket)
	case err != nil:
		return nil, fmt.Errorf("asking the daemon on %s: %w", socket, errors.Unwrap(err))
	case response.StatusCode == http.StatusOK:
		return &Answer{response.Body}, nil
	}
	defer response.Body.Close()
	if response.StatusCode != statusRefused {
		return nil, fmt.Errorf("the daemon on %s answered %q: is it of this version?", socket, response.Status)
	}
	reason, err := io.ReadAll(response.Body)
	return nil, errors.Join(errors.New(strings.TrimSpace(string(reason))), err)
}

// Read passes each row of an answer to use, until that fails.
func Read[Row any](a *Answer, use func(Row) error) error {
	defer a.body.Close()
	for decoder := json.NewDecoder(a.body); ; {
		var row Row
		switch err := decoder.Decode(&row); {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return errors.New("the daemon has stopped")
		case err != nil:
			return fmt.Errorf("reading the daemon's answer: %w", err)
		}
		if err := use(row); err != nil {
			return err
		}
	}
}
