package netwatch

// ShrinkEventBuffer makes the event socket overflow after a few events.
func (w *Watcher) ShrinkEventBuffer() error { return w.source.(*follower).conn.events.SetReadBuffer(1) }

// LastDump returns a value that changes whenever the routes are read again. It is
// for the goroutine of Run.
func (w *Watcher) LastDump() any { return w.source.(*follower).routes }

// Step takes one batch of events in place of Run, and calls between before it acts
// on them.
func (w *Watcher) Step(between func()) error {
	f := w.source.(*follower)
	more, err := f.conn.read(f.handle)
	between()
	f.settle(more)
	return err
}
