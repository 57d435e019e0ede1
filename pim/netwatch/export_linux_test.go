package netwatch

// ShrinkEventBuffer makes the event socket overflow after a few events.
func (w *Watcher) ShrinkEventBuffer() error { return w.source.(*follower).conn.events.SetReadBuffer(1) }
