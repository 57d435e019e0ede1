package pim_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
)

// quittingTransport and quittingPlane return nil from Serve when quit is closed.
type quittingTransport struct {
	pim.Transport
	quit <-chan struct{}
}

func (q quittingTransport) Serve(context.Context, func([]pim.Packet)) error {
	<-q.quit
	return nil
}

type quittingPlane struct {
	mfib.ForwardingPlane
	quit <-chan struct{}
}

func (q quittingPlane) Serve(context.Context, func([]mfib.Report)) error {
	<-q.quit
	return nil
}

func TestRunEndsWhenServeReturnsEarly(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		quit := make(chan struct{})
		close(quit)
		for part, edit := range map[string]func(*pim.Config){
			"transport":        func(c *pim.Config) { c.Transport = quittingTransport{c.Transport, quit} },
			"forwarding plane": func(c *pim.Config) { c.Plane = quittingPlane{c.Plane, quit} },
		} {
			synctest.Test(t, func(t *testing.T) {
				c := newFakeHost().config()
				c.Family = family
				edit(&c)
				r, err := pim.New(c)
				require.NoError(t, err)
				ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
				defer cancel()
				require.EqualError(t, r.Run(ctx), "pim: "+part+": Serve returned before its context ended")
				require.ErrorIs(t, r.SetLimits(pim.Limits{}), pim.ErrClosed)
			})
		}
	})
}

func TestServeMayReturnOnceTheRouterIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, quit := newFakeHost().config(), make(chan struct{})
		c.Transport = quittingTransport{c.Transport, quit}
		r, err := pim.New(c)
		require.NoError(t, err)
		result := make(chan error)
		go func() { result <- r.Run(t.Context()) }()
		synctest.Wait()
		require.NoError(t, r.Close())
		close(quit)
		require.NoError(t, <-result)
	})
}
